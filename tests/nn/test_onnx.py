"""An ONNX file gives the model's scores under the tasks' names, as onnxruntime finds."""

import onnx
import onnxruntime
import pytest
import torch
from torch import nn

import torchmtl as mtl

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def run(path, **inputs):
    onnx.checker.check_model(path)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    values = session.run(None, {name: value.numpy() for name, value in inputs.items()})
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, map(torch.from_numpy, values), strict=True))


def sparse_head(tasks):
    head = mtl.MultiTaskLinear(8, tasks)
    head.weight.data[:, ::2] = 0
    return head


@pytest.mark.slow
def test_the_outputs_carry_the_tasks_names(tmp_path):
    # The exporter has uses of its own for two of these names.
    head = sparse_head({"kind of/thing": 3, "linear": 1, "model.0.bias": 1, 7: 2})
    model, x = nn.Sequential(nn.Linear(5, 8), nn.Dropout(), head), torch.randn(6, 5)
    names = mtl.export_onnx(model, x[:1], tmp_path / "model.onnx")
    assert names == ["kind of/thing", "linear", "model.0.bias", "7"]
    assert all(module.training for module in model.modules())
    expected = dict(zip(names, model.eval()(x).values(), strict=True))
    torch.testing.assert_close(run(tmp_path / "model.onnx", input=x), expected)


@pytest.mark.slow
def test_a_narrow_encoder_takes_any_number_of_rows_and_tokens(tmp_path):
    from transformers import BertConfig, BertModel

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    encoder = BertModel(BertConfig(vocab_size=20, num_hidden_layers=1, **sizes))
    model = nn.Sequential(mtl.nn.Pooled(encoder), sparse_head(3)).eval()

    def batch(rows, tokens):
        mask = torch.arange(tokens) <= torch.arange(rows)[:, None] + 1
        return {"input_ids": torch.randint(20, (rows, tokens)), "attention_mask": mask.long()}

    mtl.export_onnx(mtl.narrow(model), batch(2, 3), tmp_path / "model.onnx")
    for inputs in (batch(5, 7), batch(1, 4)):
        expected = {"scores": model(inputs)}
        torch.testing.assert_close(run(tmp_path / "model.onnx", **inputs), expected)


def test_mistakes_are_named_before_a_file_is_written(tmp_path):
    x, path = torch.zeros(2, 8), tmp_path / "model.onnx"
    with pytest.raises(ValueError, match="Rename the task or the input 'input'"):
        mtl.export_onnx(sparse_head({"input": 1}), x, path)
    with pytest.raises(TypeError, match="inputs has a ndarray as 'input'"):
        mtl.export_onnx(sparse_head(2), x.numpy(), path)
    with pytest.raises(ValueError, match="output_names is"):
        mtl.export_onnx(sparse_head(2), x, path, output_names=["a", "b"])
    assert not path.exists()


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = sparse_head(2)

    def forward(self, left, right):
        return self.head(torch.cat([left, right], 1))


@pytest.mark.slow
def test_one_example_for_two_inputs_under_the_names_that_are_given(tmp_path):
    model, (a, b), path = Pair(), torch.randn(2, 3, 4), tmp_path / "model.onnx"
    names = {"input_names": ["a", "b"], "output_names": ["logits"]}
    assert mtl.export_onnx(model, [torch.zeros(2, 4)] * 2, path, **names) == ["logits"]
    torch.testing.assert_close(run(path, a=a, b=b), {"logits": model(a, b)})


@pytest.mark.slow
def test_a_graph_that_is_right_only_on_the_example_is_not_written(tmp_path):
    class Scaled(Pair):
        def forward(self, x):
            return self.head(x if torch.compiler.is_compiling() else 2 * x)

    with pytest.raises(RuntimeError, match=r"On other rows, .* another 'scores'"):
        mtl.export_onnx(Scaled(), torch.zeros(2, 8), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_unused_input_an_output_given_twice_and_a_fixed_number_of_rows(tmp_path):
    class Fixed(Pair):
        def forward(self, x, unused):
            z = self.head(x.reshape(len(x), 8))
            return {"first": z, "again": z, "same": x}

    model, x, path = Fixed(), torch.randn(3, 8), tmp_path / "model.onnx"
    with pytest.warns(UserWarning, match="only the example's number of rows"):
        mtl.export_onnx(model, [x, torch.zeros(())], path)
    torch.testing.assert_close(run(path, input=x, input_1=torch.zeros(())), model(x, None))


@pytest.mark.slow
def test_a_narrow_head_on_maps_and_one_on_inputs_by_task(tmp_path):
    head = mtl.MultiTaskLinear(8, {"kind": 3, "depth": 1}, dim=1)
    head.weight.data[:, ::2] = 0
    model, x = nn.Sequential(nn.ConvTranspose2d(2, 8, 2, 2), head), torch.randn(3, 2, 4, 4)
    mtl.export_onnx(mtl.narrow(model), x[:2], path := tmp_path / "model.onnx")
    torch.testing.assert_close(run(path, input=x), model(x))

    head = sparse_head({"tag": 3, "topic": 2})
    head.weight.data = torch.randn(5, 1) * head.weight.data[0]
    inputs = {"tag": torch.randn(3, 5, 8), "topic": torch.randn(3, 8)}
    expected = head(inputs)
    for each in head, mtl.narrow(head, factor=True):
        mtl.export_onnx(nn.Sequential(each), inputs, path, input_names=["tokens", "pooled"])
        torch.testing.assert_close(
            run(path, tokens=inputs["tag"], pooled=inputs["topic"]), expected
        )


@pytest.mark.slow
def test_given_names_never_swap_tasks(tmp_path):
    head, x, path = sparse_head({"a": 1, "b": 1}), torch.randn(3, 8), tmp_path / "model.onnx"
    with pytest.warns(UserWarning, match="output_names would swap"):
        mtl.export_onnx(head, x, path, output_names=["b", "a"])
    torch.testing.assert_close(run(path, input=x), head(x))


@pytest.mark.slow
def test_a_graph_that_is_right_only_at_the_examples_length_is_not_written(tmp_path):
    class Mean(nn.Embedding):
        def forward(self, ids):
            return super().forward(ids).sum(1) / int(ids.shape[1])

    model, ids = nn.Sequential(Mean(5, 8), sparse_head(2)), torch.randint(5, (3, 4))
    with pytest.raises(RuntimeError, match="On another length"):
        mtl.export_onnx(model, ids, tmp_path / "model.onnx")


@pytest.mark.slow
def test_a_head_with_named_tasks_takes_each_rows_task(tmp_path):
    head, x, task = sparse_head({"a": 1, "b": 2}), torch.randn(5, 8), torch.arange(5) % 2
    mtl.export_onnx(head, (x[:2], task[:2]), path := tmp_path / "model.onnx")
    torch.testing.assert_close(run(path, input=x, input_1=task)["scores"], head(x, task))


class Branching(Pair):
    def __init__(self, limit, factor):
        super().__init__()
        self.limit, self.factor = limit, factor

    def forward(self, x):
        return self.head(x if x.shape[0] < self.limit else self.factor * x)


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "wrong"), [(3, 20), (30, 19)])
def test_a_graph_that_misses_a_branch_on_the_batch_size_is_not_written(n_rows, wrong, tmp_path):
    with pytest.raises(RuntimeError, match=f"On a size of {wrong} along axis 0"):
        mtl.export_onnx(Branching(20, 2), torch.randn(n_rows, 8), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_branch_that_changes_nothing_passes_and_one_too_far_to_check_warns(tmp_path):
    model, x, path = Branching(20, 1), torch.randn(30, 8), tmp_path / "model.onnx"
    mtl.export_onnx(model, x[:3], path)
    torch.testing.assert_close(run(path, input=x), {"scores": model(x)})
    with pytest.warns(UserWarning, match="may branch at a size of 1000000 along axis 0"):
        mtl.export_onnx(Branching(10**6, 2), x, path)
