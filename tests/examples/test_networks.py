"""The examples of tokens and of pixels, at a small size."""

import gzip
import sys

import pytest
from transformers import BertConfig, BertModel, BertTokenizer

from tests.examples.test_examples import example  # noqa: F401


def table(capsys):
    lines = capsys.readouterr().out.replace(" s", "").splitlines()[1:]
    return {line.split()[0]: [float(each) for each in line.split()[1:]] for line in lines}


def test_a_slot_is_right_only_as_a_whole(example):  # noqa: F811
    tags = ["B-city", "I-city", "B-city", "O", "I-year", "I-city"]
    expected = {(0, 1, "city"), (2, 2, "city"), (4, 4, "year"), (5, 5, "city")}
    assert example("intents_and_slots").spans(tags) == expected


@pytest.mark.slow
def test_intents_and_slots_share_their_features(example, tmp_path, monkeypatch, capsys):  # noqa: F811
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "play", "book", "jazz", "rome", "##s"]
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    BertTokenizer(vocab={word: place for place, word in enumerate(words)}).save_pretrained(tmp_path)
    BertModel(BertConfig(vocab_size=10, num_hidden_layers=1, **sizes)).save_pretrained(tmp_path)
    said = ["plays jazz,O B-genre,Play", "book rome jazz book,O B-city B-genre O,Book"]
    rows = [f"{row},{split}" for row in said * 80 for split in ("train", "test")]
    text = "\n".join(["text,slots,intent,split", *rows])
    (tmp_path / "snips.csv.gz").write_bytes(gzip.compress(text.encode()))
    monkeypatch.setenv("TORCHMTL_DATA", str(tmp_path))
    sys.argv += [f"--encoder={tmp_path}", "--features=4", "--epochs=3", "--ways", "limited"]
    example("intents_and_slots").main()
    assert table(capsys) == {"limited": [4, 1, 1]}


@pytest.mark.slow
def test_segmentation_and_depth_share_their_channels(example, capsys):  # noqa: F811
    sys.argv += ["--scenes=48", "--epochs=8", "--ways", "limited"]
    example("scenes").main()
    channels, _, depth_error, *_ = table(capsys)["limited"]
    assert channels == 8
    assert depth_error < 1  # That of a constant.
