"""How blocks reach a GPU. Without one, a mock of CUDA's streams records the order of the calls."""

from unittest import mock

import pytest
import torch

from torchmtl.data import chunks
from torchmtl.data._device import Uploader

CUDA, GIB = torch.device("cuda", 0), 2**30


def test_a_block_is_copied_from_pinned_memory_beside_the_work_on_the_last():
    log = mock.MagicMock()
    log.cuda.current_stream.return_value, log.cuda.Stream.return_value = log.work, log.copies
    log.work.record_event.side_effect = [log.event0, log.event1, log.event2]
    log.block.contiguous.return_value = log.block
    log.block.pin_memory.return_value, log.pinned.to.return_value = log.pinned, log.copy
    upload = Uploader(CUDA)
    with mock.patch("torch.get_device_module", return_value=log.cuda):
        upload(log.block), upload(log.block)
        log.reset_mock()
        assert upload(log.block) is log.copy
    call = mock.call
    expected = [
        call.event1.synchronize(),  # The work on block 0 has ended, and that on block 1 may go on.
        call.block.pin_memory(),
        call.cuda.stream(log.copies),
        call.pinned.to(CUDA, non_blocking=True),
        call.work.wait_stream(log.copies),
        call.copy.record_stream(log.work),
    ]
    assert [each for each in log.mock_calls if each in expected] == expected
    log.event2.synchronize.assert_not_called()


def test_blocks_arrive_whole(device):
    upload, x = Uploader(device), torch.randn(64, 1000)
    assert torch.equal(torch.cat([upload(block) * 2 for block in x.split(8)]).cpu(), 2 * x)


@pytest.mark.parametrize(("free", "cached", "rows"), [(1, 0, 8192), (1, 1, 16384), (1, 20, 32768)])
def test_blocks_are_sized_by_the_free_memory_with_the_cache(free, cached, rows):
    with mock.patch.multiple(
        torch.cuda,
        mem_get_info=lambda _: (free * GIB, 24 * GIB),
        memory_reserved=lambda _: (cached + 1) * GIB,
        memory_allocated=lambda _: GIB,
    ):
        assert next(chunks(10**6, 1024, device=CUDA)) == slice(0, rows)
