"""A sweep never passes off the scores of other code as those of the code at hand."""

import functools
import importlib
import json
import shutil
import sys
import threading
import types
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from clusters import local_cluster
from helpers import DATA

import mvcpr
from mvcpr.experiments import fingerprints, load_results, software, sweep
from mvcpr.experiments.fingerprints import UNKNOWN, fingerprint
from mvcpr.experiments.parcels import pack, unpack

#: So easy that an honest method always succeeds. With any gain but 1, it always fails.
EASY = mvcpr.Setting(N=20, K=2, I=2, B=1, M=80, q=0.3, theta=0, outlier_rate=0)


def score(method, **options):
    results = sweep({"mine": method}, **{"setting": EASY, "trials": 2, "workers": 1} | options)
    return results.success("mine").mean


def with_gain(matrices, measurements, gain):
    return mvcpr.recover_alone(matrices, [gain * y for y in measurements])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.jsonl"


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a module of the user's and import it, or reload it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    names = set()

    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        if name in names:
            return importlib.reload(sys.modules[name])
        names.add(name)
        return importlib.import_module(name)

    yield write
    for name in names:
        del sys.modules[name]


IMPORTS = """
import functools, os, sys, numpy as np
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass
from scipy import sparse
"""


def cell(source, **scope):
    """The function `gain` that some source defines, as if it were a cell of a notebook."""
    exec(IMPORTS + source, scope := {"__name__": "__main__"} | scope)
    return scope["gain"]


#: Ways in which a number, GAIN, can reach a function.
ROUTES = {
    "constant": "def gain(): return GAIN",
    "default": "def gain(g=GAIN): return g",
    "keyword default": "def gain(*, g=GAIN): return g",
    "global": "g = GAIN\ndef gain(): return g",
    "global in a comprehension": "g = GAIN\ndef gain(): return [g for _ in 'a'][0]",
    "closure": "def make(g): return lambda: g\ngain = make(GAIN)",
    "helper": "def helper(): return GAIN\ndef gain(): return helper()",
    "recursion": "def gain(n=2): return gain(n - 1) if n else GAIN",
    "attribute": "def gain(): return gain.g\ngain.g = GAIN",
    "partial": "gain = functools.partial(float, GAIN)",
    "cache": "@functools.cache\ndef helper(): return GAIN\ndef gain(): return helper()",
    "wrapper": "@functools.wraps(np.sum)\ndef gain(): return GAIN",
    "library's wrapper": "gain = np.errstate(all='ignore')(lambda: GAIN)",
    "middle of an array": "a = np.ones(5000)\na[2500] = GAIN\ndef gain(): return a[2500]",
    "set": "s = {GAIN, 'a', 'b'}\ndef gain(): return s",
    "table of functions": "table = {'a': lambda: GAIN}\ndef gain(): return table['a']()",
    "instance": "class C: pass\nc = C()\nc.g = GAIN\ndef gain(): return c.g",
    "class attribute": "class C: g = GAIN\ndef gain(): return C.g",
    "callable object": "class C:\n def __call__(self): return GAIN\ngain = C()",
    "inherited method": "class B:\n def g(self): return GAIN\nclass C(B): pass\ngain = C().g",
    "property": "class C:\n g = property(lambda _: GAIN)\ndef gain(): return C().g",
    "static method": "class C:\n g = staticmethod(lambda: GAIN)\ndef gain(): return C.g()",
    "cached property": (
        "class C:\n g = functools.cached_property(lambda _: GAIN)\ndef gain(): return C().g"
    ),
    "cached call": "class C:\n @functools.cache\n def __call__(self): return GAIN\ngain = C()",
    "parsed argument": "args = Namespace(g=GAIN)\ndef gain(): return args.g",
    "all parsed arguments": "args = Namespace(g=GAIN)\ndef gain(): return vars(args)['g']",
    "default of a table": "d = defaultdict(lambda: GAIN)\ndef gain(): return d[0]",
    "sparse matrix": "S = sparse.csr_array([[0, GAIN]])\ndef gain(): return S.sum()",
    "dataclass": "@dataclass\nclass C:\n g: float = GAIN\ndef gain(): return C().g",
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_fingerprint_changes_with_an_edit_and_only_then(route):
    def text(source):
        return fingerprint(cell(source)).text

    first, edited = (ROUTES[route].replace("GAIN", gain) for gain in ("1.0", "4.0"))
    assert not text(first).startswith(UNKNOWN)
    assert text(first) == text("# A comment moves every line.\nunused = 3\n" + first)
    assert text(first) != text(edited)


@pytest.mark.parametrize(
    ("one", "other"),
    [("a + 1", "a - 1"), ("np.sin(a)", "np.cos(a)"), ("f(a)", "g(a)")],
)
def test_a_fingerprint_tells_operations_apart(one, other):
    one, other = (cell(f"def gain(a): return {body}", f=np.sum, g=np.prod) for body in (one, other))
    assert fingerprint(one).text != fingerprint(other).text


def test_the_order_of_a_table_counts():
    tables = "{'a': np.sin, 'b': np.cos}", "{'b': np.cos, 'a': np.sin}"
    one, other = (cell(f"steps = {table}\ndef gain(): return steps") for table in tables)
    assert fingerprint(one).text != fingerprint(other).text


@pytest.mark.parametrize(
    ("source", "harmless"),
    [
        ("args = Namespace(g=1, trials=2)\ndef gain(): return args.g", "args.trials = 9"),
        ("from scipy.stats import norm\ndef gain(): return norm.cdf(0)", "np.random.rand()"),
        ("S = sparse.csr_array([[0, 1.0]])\ndef gain(): return S", "S.max(), abs(S)"),
        ("c = Namespace(read_noise=1, eval=2)\ndef gain(): return c.read_noise + c.eval", ""),
        ("import typing\nT = typing.TypeVar('T')\ndef gain(): return T", ""),
    ],
)
def test_what_cannot_matter_leaves_a_fingerprint_alone(source, harmless):
    gain = cell(source)
    before = fingerprint(gain).text
    exec(harmless, gain.__globals__)
    assert fingerprint(gain).text == before
    assert not before.startswith(UNKNOWN)


def test_only_the_part_of_a_module_that_is_named_counts(write):
    source = "import numpy as np\ndef data(): return np.load('{}')\ndef gain(): return {}"
    gain = cell("def gain(): return util.gain()", util=write("util", source.format("a", 1)))
    before = fingerprint(gain).text
    write("util", source.format("b", 1))
    assert fingerprint(gain).text == before
    write("util", source.format("b", 4))
    assert fingerprint(gain).text != before


def test_an_edit_to_a_captured_object_is_refused_and_the_file_kept(path):
    config = types.SimpleNamespace(gain=1.0)

    def mine(matrices, measurements):
        return with_gain(matrices, measurements, config.gain)

    assert score(mine, path=path) == score(mine, path=path) == 1
    before, config.gain = path.read_bytes(), 4.0
    for trials in (2, 3):
        with pytest.raises(ValueError, match=r"'mine'.* not as recorded.*force=True"):
            score(mine, path=path, trials=trials)
    assert path.read_bytes() == before
    assert score(mine) == 0


SOLVER = """
import mvcpr, settings
def solve(matrices, measurements):
    return mvcpr.recover_alone(matrices, [settings.GAIN * y for y in measurements])
"""


def test_an_edit_two_modules_away_is_refused(write, path):
    write("settings", "GAIN = 1.0")
    solver = write("solver", SOLVER)
    assert score(lambda *data: solver.solve(*data), path=path) == 1
    assert score(lambda *data: solver.solve(*data), path=path) == 1
    write("settings", "GAIN = 4.0")
    with pytest.raises(ValueError, match="not as recorded"):
        score(lambda *data: solver.solve(*data), path=path)


def test_workers_run_a_module_as_it_stands_here(write):
    settings = write("settings", "GAIN = 1.0")
    solver = write("solver", SOLVER)
    assert score(solver.solve, workers=2) == 1
    write("settings", "GAIN = 4.0")
    assert score(solver.solve, workers=2) == 0
    settings.GAIN = 1.0  # not on disk
    assert score(solver.solve, workers=2) == 1


CACHED = """
import functools, mvcpr
GAIN = 1.0
@functools.cache
def gain(depth):
    return gain(depth - 1) if depth else GAIN
def solve(matrices, measurements):
    return mvcpr.recover_alone(matrices, [gain(2) * y for y in measurements])
"""


def test_a_cache_keeps_nothing_from_before_an_edit_here_or_in_workers(write):
    solver = write("solver", CACHED)
    assert score(solver.solve) == 1
    solver.GAIN = 4.0
    assert score(solver.solve) == 0
    doubtful = cell("def gain(*data): return os.getenv('') or s.solve(*data)", s=solver)
    assert score(doubtful, workers=2) == 0


def test_a_generator_that_workers_would_copy_gets_a_warning_and_numpys_own_is_not_copied():
    mine = cell("R = np.random.default_rng(0)\ndef gain(): return R.random()")
    with pytest.warns(UserWarning, match="repeats the same draws.*rng"):
        pack({"mine": mine})
    with warnings.catch_warnings(action="error"):
        packed = pack({"mine": cell("from numpy.random import rand\ndef gain(): return rand()")})
    assert unpack(packed)["mine"]() != unpack(packed)["mine"]()


def test_workers_forget_what_a_method_imported_as_it_ran(write):
    def mine(matrices, measurements):
        import settings

        return with_gain(matrices, measurements, settings.GAIN)

    write("settings", "GAIN = 1.0")
    assert score(mine, workers=2) == 1
    write("settings", "GAIN = 4.0")
    assert score(mine, workers=2) == 0


def test_a_module_that_cannot_be_sent_is_imported_by_the_workers(write):
    source = "import threading\nGAIN, LOCK = {}, threading.Lock()"
    write("settings", source.format(1))
    solver = write("solver", SOLVER)
    for gain, expected in [(1, 1), (4, 0)]:
        write("settings", source.format(gain))
        with pytest.warns(UserWarning, match=r"\(settings, solver\) cannot be pickled.*on disk"):
            assert score(solver.solve, workers=2) == expected


def test_a_cluster_runs_the_edited_module_and_only_this_library(write, monkeypatch):
    write("settings", "GAIN = 1.0")
    solver = write("solver", SOLVER)
    with local_cluster() as cluster:
        remote = functools.partial(score, scheduler=cluster.scheduler_address)
        assert remote(solver.solve) == 1
        write("settings", "GAIN = 4.0")
        assert remote(solver.solve) == 0
        with pytest.warns(UserWarning, match="old copies of what method 'mine' uses"):
            remote(lambda Phi, y: with_gain(Phi, y, eval("1")))
        monkeypatch.setattr("mvcpr.experiments.workers.library_source", lambda: "another")
        with pytest.raises(RuntimeError, match="a worker runs another mvcpr"):
            remote(mvcpr.recover_alone)


class ByName:
    """Pickled as its name alone, as a compiled function is."""

    def __reduce__(self):
        return "BY_NAME"


BY_NAME = ByName()


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("return float(file.read_text())", "uses read_text"),
        ("return np.loadtxt(file)", "uses loadtxt"),
        ("return float(next(open(file)))", "uses open"),
        ("print(float(next(open(file))), file=open('log', 'a'))", "uses open"),
        ("return os.environ['GAIN']", "uses environ"),
        ("return sys.argv[1]", "uses argv"),
        ("from .signal import gain", "imports .signal as it runs"),
        ("from . import util", "imports . as it runs"),
        ("import helpers; return helpers", "imports helpers as it runs"),
        ("return lock", "cannot pickle"),
        ("return by_name", "whose code cannot be read"),
    ],
)
def test_what_no_hash_can_vouch_for_is_unknown(body, reason):
    scope = {"file": Path("g"), "lock": threading.Lock(), "by_name": BY_NAME}
    text = fingerprint(cell(f"def gain(): {body}", **scope)).text
    assert text.startswith(UNKNOWN)
    assert reason in text


@pytest.mark.parametrize("body", ["import scipy.linalg", "open('log', 'a').write('.')"])
def test_importing_a_package_or_writing_a_log_is_no_cause_for_doubt(body):
    assert not fingerprint(cell(f"def gain(): {body}")).text.startswith(UNKNOWN)


def test_an_installed_package_counts_by_its_source(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages" / "theirs"
    folder.mkdir(parents=True)
    (folder / "__init__.py").write_text("def solve(): pass")
    (folder / "inner.py").write_text("GAIN = 1")
    monkeypatch.syspath_prepend(folder.parent)
    monkeypatch.setitem(sys.modules, "theirs", importlib.import_module("theirs"))
    before = fingerprint(sys.modules["theirs"].solve)
    assert before == fingerprint(sys.modules["theirs"].solve)
    assert not before.modules
    (folder / "inner.py").write_text("GAIN = 4")
    assert fingerprint(sys.modules["theirs"].solve).text != before.text


def test_a_doubt_is_refused_until_it_is_overridden_and_then_recorded(path, tmp_path):
    (file := tmp_path / "gain").write_text("1")

    def mine(matrices, measurements):
        return with_gain(matrices, measurements, float(file.read_text()))

    assert score(mine, path=path) == 1
    assert "may mix" not in repr(load_results(path))
    with pytest.raises(ValueError, match=r"cannot be ruled out, since mine uses read_text.*force"):
        score(mine, path=path)
    file.write_text("4")
    assert score(mine, path=path, trials=4, force=True) == 0.5
    mixed = load_results(path)
    assert ["forced" in entry for entry in mixed.software] == [False, True]
    assert "may mix two versions of the code" in repr(mixed)


def test_a_method_that_crashed_on_its_first_trial_may_be_mended(path):
    with pytest.raises(mvcpr.experiments.TrialError):
        score(lambda *_: 1 / 0, path=path)
    assert score(mvcpr.recover_alone, path=path) == score(mvcpr.recover_alone, path=path) == 1
    assert len(load_results(path).software) == 1


def test_an_edit_to_the_library_is_refused(path, monkeypatch):
    score(mvcpr.recover_alone, path=path)
    monkeypatch.setattr(software, "source_digest", lambda _: "edited")
    with pytest.raises(ValueError, match="mvcpr was edited after Python imported it"):
        score(mvcpr.recover_alone, path=path)
    monkeypatch.setattr(software, "_IMPORTED_SOURCE", "edited")  # as after a restart
    with pytest.raises(ValueError, match="the code of mvcpr is not as recorded"):
        score(mvcpr.recover_alone, path=path)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mvcpr.recover", print),
        ("mvcpr.paper.local.WIDEST", 2),
        ("mvcpr.paper.roles.Server.vote", print),
        ("mvcpr.baselines.TUNED", {}),
        ("mvcpr.experiments.trials.successes", print),
    ],
)
def test_a_patch_to_the_library_is_refused(path, monkeypatch, name, value):
    score(mvcpr.recover_alone, path=path)
    with monkeypatch.context() as patch:
        patch.setattr(name, value)
        with pytest.raises(ValueError, match=f"{name} was changed"):
            score(mvcpr.recover_alone, path=path)
    assert score(mvcpr.recover_alone, path=path) == 1


def test_how_numpy_prints_is_no_patch(path):
    score(mvcpr.recover_alone, path=path)
    with np.printoptions(precision=2):
        assert score(mvcpr.recover_alone, path=path) == 1


def test_scores_from_a_patched_library_do_not_pass_for_its_own(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(mvcpr.baselines.TUNED, "step", 2)
        score(mvcpr.recover_alone, path=path)
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="on disk"):
            score(mvcpr.recover_alone, workers=2)
    with pytest.raises(ValueError, match="the code of mvcpr is not as recorded"):
        score(mvcpr.recover_alone, path=path)


def test_line_endings_do_not_count_as_an_edit(write, tmp_path):
    write("settings", "GAIN = 1\nLOSS = 2\n")
    before = fingerprints.source_digest("settings")
    (tmp_path / "settings.py").write_bytes(b"GAIN = 1\r\nLOSS = 2\r\n")
    assert fingerprints.source_digest("settings") == before


@pytest.fixture
def released(path):
    """Resume a copy of a file that version 0.1 wrote."""
    old = load_results(shutil.copy(DATA / "sweep_v1.jsonl", path))
    methods = {"alone": mvcpr.recover_alone, "joint": mvcpr.recover_jointly}
    options = {"setting": old.design.setting, "seed": old.design.seed, "path": path, "workers": 1}
    return old, functools.partial(sweep, methods, old.design.over, **options)


def test_a_finished_file_of_the_last_release_comes_back_with_a_warning(released, path):
    old, resume = released
    with pytest.warns(UserWarning, match=r"as they were stored, though mvcpr 0\.1\.0 computed"):
        assert np.array_equal(resume(trials=2).scores, old.scores, equal_nan=True)
    with warnings.catch_warnings(action="error"):
        resume(trials=2, force=True)
    assert path.read_bytes() == (DATA / "sweep_v1.jsonl").read_bytes()


def test_releases_are_mixed_only_by_force_and_the_file_says_so(released, path):
    old, resume = released
    with pytest.raises(ValueError, match=r"mvcpr 0\.1\.0 computed them.*force=True"):
        resume(trials=3)
    resume(trials=3, force=True)
    more = resume(trials=4)
    assert np.array_equal(more.scores[:, :2], old.scores, equal_nan=True)
    assert load_results(path).software[0] == old.software[0]
    assert "0.1.0 computed them" in load_results(path).software[1]["forced"]


def sort_keys(path):
    header, body = path.read_text().split("\n", 1)
    path.write_text(json.dumps(json.loads(header), sort_keys=True) + "\n" + body)


def test_the_order_of_keys_in_a_header_does_not_matter(path):
    methods = {"right": mvcpr.recover_alone, "loud": functools.partial(with_gain, gain=4)}
    over = {"theta": [0, 0.5], "M": [60, 70, 80]}
    run = functools.partial(sweep, methods, over, setting=EASY, path=path, workers=1)
    before = run(trials=1)
    sort_keys(path)
    for after in (load_results(path), run(trials=2)):
        assert list(after.design.over) == ["theta", "M"]
        assert np.array_equal(after.per_trial("right")[..., :1], before.per_trial("right"))
        assert after.per_trial("right", theta=0).min() == 1
        assert after.per_trial("loud", theta=0).max() == 0


@pytest.mark.parametrize("names", ["a", "ba"])
def test_an_old_header_that_was_sorted_opens_if_it_has_nothing_to_confuse(path, names):
    methods = dict.fromkeys(names, mvcpr.recover_alone)
    sweep(methods, {"M": [60]}, setting=EASY, trials=1, path=path, workers=1)
    path.write_text(path.read_text().replace('"order"', '"unknown"'))
    sort_keys(path)
    with nullcontext() if len(names) == 1 else pytest.raises(ValueError, match="reordered"):
        assert load_results(path).trials == 1


def test_an_old_header_that_was_sorted_is_refused_until_it_is_told_its_order(released, path):
    old, _ = released
    sort_keys(path)
    with pytest.raises(ValueError, match=r'reordered.*add "order"'):
        load_results(path)
    order = json.dumps({"over": ["M", "theta"], "methods": ["alone", "joint"]})
    path.write_text(path.read_text().replace("{", f'{{"order": {order}, ', 1))
    assert np.array_equal(load_results(path).per_trial("alone"), old.per_trial("alone"))
