import base64
import io
import json
import weakref

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.inputs.synthetic import hidden_state_scales, synthetic_feeds
from onnxlut.model.files.load import load
from onnxlut.parity.feeds import read_feeds
from tests.support import VOCABULARY, assert_refused, cli, language_model, normal, parse, token_feed

MODEL = language_model()
FEEDS = [token_feed(seed, length=8) for seed in range(12)]


def as_lists(feeds):
    return [{name: (array.dtype, array.tolist()) for name, array in feed.items()} for feed in feeds]


def assert_read(inputs, expected):
    assert as_lists(read_feeds(inputs, MODEL)) == as_lists(expected)


def test_npz_files_and_folders(tmp_path):
    for number, feed in enumerate(FEEDS):
        np.savez_compressed(tmp_path / f"feed{number}.npz", **feed)
    assert_read(tmp_path / "feed3.npz", FEEDS[3:4])
    assert_read(tmp_path, FEEDS)


def test_named_npy_files_in_narrower_types(tmp_path):
    for (name, array), dtype in zip(FEEDS[0].items(), (np.int32, bool, np.float32), strict=True):
        np.save(tmp_path / f"{name}.npy", array.astype(dtype))
    assert_read([f"{name}={tmp_path / name}.npy" for name in FEEDS[0]], FEEDS[:1])
    assert_read(tmp_path, FEEDS[:1])


@pytest.mark.parametrize("named", [True, False])
def test_onnx_test_data_sets(named, tmp_path):
    for number, feed in enumerate(FEEDS):
        (folder := tmp_path / f"test_data_set_{number}").mkdir()
        for i, (name, array) in enumerate(feed.items()):
            tensor = onnx.numpy_helper.from_array(array, name if named else "")
            onnx.save_tensor(tensor, folder / f"input_{2 - i if named else i}.pb")
    assert_read(tmp_path, FEEDS)
    assert_read(tmp_path / "test_data_set_1", FEEDS[1:2])


def polygraphy_array(array):
    np.save(buffer := io.BytesIO(), array)
    return {"array": base64.b64encode(buffer.getvalue()).decode(), "polygraphy_class": "ndarray"}


@pytest.mark.parametrize(("encoding", "indent"), [("utf-8", 4), ("utf-16", None)])
def test_polygraphy_json(encoding, indent, tmp_path):
    items = [{name: polygraphy_array(array) for name, array in feed.items()} for feed in FEEDS]
    text = json.dumps(items, indent=indent)
    (path := tmp_path / "inputs.json").write_text(text, encoding)
    assert_read(path, FEEDS)
    for broken in (text[:-1], text[: len(text) // 2], text + "]", ""):
        path.write_text(broken, encoding)
        with pytest.raises(onnxlut.InputError, match="not valid JSON"):
            list(read_feeds(path, MODEL))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"input_ids": None}, ["lacks the input 'input_ids'"]),
        (
            {"input_ids": np.full((2, 8), 0.5)},
            ["'input_ids' should be int64 [b, n]", "float64 [2, 8]", "change"],
        ),
        ({"input_ids": np.full((2, 8), 2**63, np.uint64)}, ["would change its values"]),
        ({"input_ids": np.arange(8)}, ["but is int64 [8]"]),
        ({"input_ids": np.full((2, 8), VOCABULARY)}, ["sample 1 does not fit"]),
        ({"input_ids": np.array([[print]])}, ["a pickle is never loaded"]),
    ],
)
def test_feeds_that_do_not_fit(change, words, pair, tmp_path):
    np.savez(tmp_path / "f.npz", **{k: v for k, v in (FEEDS[0] | change).items() if v is not None})
    assert_refused(cli("verify", *pair, "--inputs", tmp_path / "f.npz"), *words)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("f.npz", "not an .npz"),
        ("f.pkl", "never loaded"),
        ("f.txt", "--tokenizer"),
        ("f.npy", "say which input"),
    ],
)
def test_files_that_are_not_feeds(name, words, pair, tmp_path):
    (tmp_path / name).write_text("words")
    assert_refused(cli("verify", *pair, "--inputs", tmp_path / name), words)


def test_no_feeds_is_not_a_pass(pair):
    with pytest.raises(onnxlut.InputError, match="empty"):
        onnxlut.verify(*pair, [])


def test_feeds_are_not_kept(pair):
    alive = []

    def feeds():
        for seed in range(12):
            feed = token_feed(seed)
            alive.append(weakref.ref(feed["input_ids"]))
            assert sum(reference() is not None for reference in alive) <= 3
            yield feed

    assert onnxlut.verify(*pair, feeds()).feeds == 12


TEXT = "the café is open\nthe door\n"


@pytest.fixture
def read_text(tmp_path):
    words = ["[UNK]", "the", "café", "is", "open", "door"]
    model = {"type": "WordLevel", "vocab": {word: i for i, word in enumerate(words)}, "unk_token": "[UNK]"}
    settings = {"version": "1.0", "added_tokens": [], "pre_tokenizer": {"type": "Whitespace"}, "model": model}
    (tmp_path / "tokenizer.json").write_text(json.dumps(settings))

    def read(content, model=MODEL, shapes=None):
        (tmp_path / "text.txt").write_bytes(content)
        return list(read_feeds(tmp_path / "text.txt", model, tmp_path / "tokenizer.json", shapes))

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \n\n \n"])
def test_text_as_people_save_it(encoding, line_end, read_text):
    feeds = read_text(TEXT.replace("\n", line_end).encode(encoding))
    assert [feed["input_ids"].tolist() for feed in feeds] == [[[1, 2, 3, 4]], [[1, 5]]]
    assert (feeds[1]["attention_mask"].tolist(), feeds[1]["position_ids"].tolist()) == ([[1, 1]], [[0, 1]])


def test_text_in_a_code_page_is_not_guessed(read_text):
    with pytest.raises(onnxlut.InputError, match="line 2, is not UTF-8"):
        read_text(("the\n" + TEXT).encode("cp1252"))


def test_text_is_cut_to_fit(read_text):
    assert read_text(b"door " * 999)[0]["input_ids"].shape == (1, 256)
    first, last = read_text(TEXT.encode(), shapes={"input_ids": (1, 5)})
    assert (first["input_ids"].tolist(), last["attention_mask"].tolist()) == (
        [[1, 2, 3, 4, 1]],
        [[1, 0, 0, 0, 0]],
    )
    fixed = parse("g (int32[2, 3] ids, bool[2, 3] mask) => (int32[2, 3] y) { y = Neg(ids) }")
    assert read_text(TEXT.encode(), fixed)[0]["ids"].tolist() == [[1, 2, 3], [1, 5, 0]]


def test_synthetic_tokens_masks_and_positions():
    feeds = list(synthetic_feeds(MODEL, {}))
    assert as_lists(feeds) == as_lists(synthetic_feeds(MODEL, {}))
    ids = np.concatenate([feed["input_ids"] for feed in feeds])
    assert (ids.shape[1], ids.min(), ids.max()) == (128, 0, VOCABULARY - 1)
    for feed in feeds:
        assert feed["attention_mask"][:, :96].all()
        assert not feed["attention_mask"].all()
        assert (feed["position_ids"] == np.arange(128)).all()


def test_synthetic_hidden_states_suit_the_weights_that_read_them():
    weights = normal(64, 32, scale=3)
    text = "g (float[b, n, 64] hidden_states) => (float[b, n, 32] y) { y = MatMul(hidden_states, w) }"
    model = load(parse(text, weights={"w": weights}))
    feed = next(synthetic_feeds(model.proto, {}, scales=hidden_state_scales(model)))
    assert (feed["hidden_states"] @ weights).std() == pytest.approx(1, abs=0.05)


def test_shape_overrides_carry_to_the_other_inputs(pair):
    for shapes in ({"input_ids": (3, 20)}, {"b": (3,), "n": (20,)}):
        assert {array.shape for array in next(synthetic_feeds(MODEL, shapes)).values()} == {(3, 20)}
    assert cli("verify", *pair, "--shape", "input_ids=1x200").exit_code == 0
    assert_refused(cli("verify", *pair, "--shape", "ids=1x2"), "not a dimension or an input")
    assert_refused(cli("verify", *pair, "--shape", "input_ids=4"), "but it is int64 [b, n]")
    assert_refused(cli("verify", *pair, "--shape", "input_ids"), "should look like")


@pytest.mark.parametrize("switch", ["", ", bool[1] use_cache_branch"])
def test_synthetic_caches_agree(switch):
    inputs = "int64[b, s] input_ids, int64[b, t] attention_mask, int64[b, s] position_ids"
    inputs += ", float[b, 2, p, 8] past_key"
    model = parse(
        f"g ({inputs}{switch}) => (float[b, s, 4] y) {{ y = Gather(w, input_ids) }}",
        weights={"w": normal(9, 4)},
    )
    pasts = set()
    for feed in synthetic_feeds(model, {}):
        past, new = feed["past_key"].shape[2], feed["input_ids"].shape[1]
        assert (feed["attention_mask"].shape[1], feed["position_ids"][0, 0]) == (past + new, past)
        assert bool(feed.get("use_cache_branch", True)) == (past > 0)
        pasts.add(past)
    assert pasts == ({0, 64} if switch else {64})
