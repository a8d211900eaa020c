"""A job with ``out`` keeps its staged copies, whole or half made, for its next attempt."""

import contextlib
import gzip
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
import scipy.io
import scipy.sparse
import zarr
import zstandard
from helpers import gaussian, run_command
from s3_server import s3_bucket  # noqa: F401
from test_dask_clusters import eventually
from web_server import web  # noqa: F401

import distla
from distla import InputError, InputWarning
from distla._driver.result import Result
from distla._engine.folder import Folder
from distla._formats import remote
from distla._formats.text.lines import batches_of_lines
from distla._formats.text.parser import Parser
from distla._log import doing, never_silent
from distla._matrix import kept
from distla._store.copies import COPIES, Copies, staged_work
from distla._store.destination import Destination
from distla._tuning import TUNING
from distla._units import format_bytes

X = gaussian(120, 5).round(3)
SPARSE = scipy.sparse.coo_array(X * (X > -0.5))
FRAME = pd.DataFrame(X, [f"é{i}" for i in range(120)], list("abcde")).rename_axis("name")
TEXT = FRAME.to_csv()


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    sizes = {"text_batch": 900, "sparse_batch": 128, "sorted_sampling": 8, "loaded_labels": 10}
    sizes |= {"largest_row_group_bytes": 100, "staged_rows_bytes": 900, "unpacked_chunk_bytes": 500}
    for name, size in sizes.items():
        monkeypatch.setattr(TUNING, name, size)
    monkeypatch.setattr("distla._formats.text.reader._SAMPLES", ((12, 0),))
    monkeypatch.setattr(remote, "PIECE_BYTES", 1500)
    monkeypatch.setattr(kept, "SAVE_SECONDS", 0)


@pytest.fixture
def csv(tmp_path):
    (tmp_path / "X.csv").write_text(TEXT)
    return tmp_path / "X.csv"


def stop(*_):
    raise KeyboardInterrupt


def stopped(source, out, **options):
    with pytest.raises(KeyboardInterrupt):
        distla.svd(source, 2, out=out, progress=stop, **options)


def tree(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*")}


def rows_files(folder):
    return list(folder.rglob("rows"))


def assert_right(result, A=X):
    np.testing.assert_allclose(result.s, np.linalg.svd(A, compute_uv=False)[:2], 1e-10)


def awkward_text():
    """With an empty row, a label that spans lines, and a byte that is not UTF-8."""
    text = TEXT.replace("é", "e").replace("e30,", ",,,,,\ne30,").replace("e70,", "é70,")
    for i in range(40, 60):
        text = text.replace(f"\ne{i},", f'\n"e\n\n\n\n\n\n{i}",')
    return text.encode("cp1252")


def write(form, folder):
    """The source, and the matrix that it holds."""
    path, A = folder / form, SPARSE.toarray()
    texts = {
        "plain.csv": TEXT.replace("\n", "\r\n").rstrip().encode(),
        "awkward.csv": awkward_text(),
        "wide.csv": TEXT.encode("utf-16"),
        "X.csv.gz": gzip.compress(TEXT.encode()),
        "X.csv.zst": zstandard.compress(TEXT.encode()),
    }
    if form in texts:
        path.write_bytes(texts[form])
    elif form == "parts":
        path.mkdir()
        for i in range(3):  # alike in size and time
            part = pd.DataFrame(X[40 * i : 40 * i + 40])
            part.to_csv(path / f"{i}.csv", float_format="%+.3f", header=False, index=False)
            os.utime(path / f"{i}.csv", (1, 1))
    elif form == "X.parquet":
        FRAME.to_parquet(path, row_group_size=50)
    elif form in ("dense.mtx", "sparse.mtx"):
        scipy.io.mmwrite(path, X if form == "dense.mtx" else SPARSE)
    elif form == "mirrored.mtx":
        square = scipy.sparse.coo_array(A[:100].reshape(20, 25)[:, :20])
        scipy.io.mmwrite(path, square)
        path.write_text(path.read_text().replace("general", "symmetric"))
        A = (square + square.T).toarray() - np.diag(square.diagonal())
    elif form == "10x":
        path.mkdir()
        with gzip.open(path / "matrix.mtx.gz", "wb") as file:
            scipy.io.mmwrite(file, SPARSE.T)
        for name, size in (("barcodes", 120), ("features", 5)):
            lines = "".join(f"{name}{i}\n" for i in range(size))
            (path / f"{name}.tsv.gz").write_bytes(gzip.compress(lines.encode()))
    elif form == "dense.npz":
        np.savez_compressed(path, X=X)
    elif form.endswith(".npz"):
        scipy.sparse.save_npz(path, SPARSE.asformat(form[:3]))
    else:
        csr, attributes = SPARSE.tocsr(), {"encoding-type": "csr_matrix", "shape": X.shape}
        group = zarr.create_group(str(path), attributes=attributes)
        for name in ("data", "indices", "indptr"):
            group.create_array(name, data=getattr(csr, name), chunks=(150,))
    return path, X if form in texts or form.startswith(("parts", "X.", "dense")) else A


# The least number of pieces in which each is saved.
FORMS = {
    **dict.fromkeys(["plain.csv", "awkward.csv", "wide.csv", "X.csv.gz", "X.csv.zst"], 4),
    **dict.fromkeys(["parts", "X.parquet", "dense.mtx", "sparse.mtx", "mirrored.mtx", "10x"], 5),
    **{"dense.npz": 1, "coo.npz": 5, "csc.npz": 9, "chunks.zarr": 6},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_job_stopped_after_each_saved_piece_stages_nothing_twice(tmp_path, monkeypatch, form):
    (source, A), out, save, saves = write(form, tmp_path), tmp_path / "out", kept.Copy.save, []

    def run(out):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = distla.svd(source, 2, out=out)
        return result, sorted(str(w.message) for w in caught if w.category is InputWarning)

    def save_and_stop(copy, **state):
        save(copy, **state)
        saves.append(0)
        for path in [] if copy.is_whole else copy.path.glob("[!.]*"):
            with open(path, "ab") as file:
                file.write(b"written after the save")
        stop()

    monkeypatch.setattr(kept.Copy, "save", lambda c, **state: saves.append(1) or save(c, **state))
    expected, warned = run(tmp_path / "calm")
    assert len(warned) == {"awkward.csv": 2, "mirrored.mtx": 1}.get(form, 0)
    monkeypatch.setattr(kept.Copy, "save", save_and_stop)
    result, stamps, count = None, [staged_work(Folder.at(out))], len(saves)
    while result is None:
        assert len(saves) <= 2 * count + 1
        with contextlib.suppress(KeyboardInterrupt):
            result, warned_again = run(out)
        stamps.append(staged_work(Folder.at(out)))
    assert len(set(stamps)) >= FORMS[form] + 1 and stamps[-1] == stamps[0]
    assert_right(result, A)
    assert warned_again == warned
    assert result.to_xarray().coords.equals(expected.to_xarray().coords)
    assert result.report.passes == expected.report.passes
    assert result.report.reads == expected.report.reads - (2 if form == "csc.npz" else 1)
    assert tree(out) == tree(tmp_path / "calm") and not list(tmp_path.rglob(".distla*"))


KILLED = """
import os, sys, time, distla
from distla._matrix import kept
from distla._tuning import TUNING
from distla._formats.tables import staging

def append(path, values, append=staging.append):
    append(path, values)
    if os.path.getsize(path) > 100_000:
        print(flush=True)
        time.sleep(100)

TUNING.text_batch, kept.SAVE_SECONDS, staging.append = 10_000, 0, append
distla.svd(sys.argv[1], 2, out=sys.argv[2])
"""


def test_a_rival_leaves_a_running_job_alone_and_a_killed_one_is_continued(tmp_path, monkeypatch):
    A, source, out = gaussian(5000, 5), tmp_path / "A.csv", tmp_path / "out"
    np.savetxt(source, A, delimiter=",")
    with subprocess.Popen([sys.executable, "-c", KILLED, source, out], stdout=-1) as job:
        try:
            assert job.stdout.readline()
            before = rows_files(out)[0].read_bytes()
            for rival in (source, A):
                with pytest.raises(InputError, match=f"Another job .process {job.pid}"):
                    distla.svd(rival, 2, out=out, overwrite=True)
            assert rows_files(out)[0].read_bytes() == before
        finally:
            job.send_signal(signal.SIGKILL)
    monkeypatch.setattr(kept, "SAVE_SECONDS", 100)
    result, calm = distla.svd(source, 2, out=out), distla.svd(source, 2)
    assert_right(result, A)
    assert result.report.passes == calm.report.passes
    assert calm.report.reads - result.report.reads == pytest.approx(0.5, abs=0.02)


def test_the_log_and_info_tell_of_a_half_made_copy(tmp_path, csv, monkeypatch, capsys):
    save = kept.Copy.save

    def save_and_stop(copy):
        save(copy)
        line = rf"staging a copy: \d+%, {format_bytes(copy.written)} saved"
        eventually(lambda: re.search(line, capsys.readouterr().err))
        stop()

    monkeypatch.setattr(TUNING, "log_seconds", 0.02)
    monkeypatch.setattr(kept.Copy, "save", save_and_stop)
    with never_silent():
        stopped(csv, out := tmp_path / "out")
    state = run_command("info", out, "--json").json
    assert not state["finished"] and state["latest_pass"] == "staging a copy of the input"
    size = sum(file.stat().st_size for file in rows_files(out)[0].parent.glob("[!.]*"))
    assert 0 < state["staged"] == size < X.nbytes
    assert "staging a copy of the input" in run_command("info", out).stdout


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zstandard.compress])
def test_the_share_of_a_text_file_that_is_read(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(TUNING, "text_batch", 1 << 16)
    text = "\n".join(map(str, gaussian(200_000, 1).ravel()))
    (file := tmp_path / "long").write_bytes(pack(text.encode()))
    for first, lines in batches_of_lines(str(file), None, bookmark := kept.Bookmark()):
        assert bookmark.share == pytest.approx((first + len(lines)) / 200_000, abs=0.1)
    assert bookmark.share == 1


def test_the_log_tells_of_a_copy_though_another_has_ended(monkeypatch, capsys):
    monkeypatch.setattr(TUNING, "log_seconds", 0.02)
    with never_silent():
        doing(1, lambda: "the first")
        doing(2, lambda: "the second")
        doing(2, None)
        eventually(lambda: "the first" in capsys.readouterr().err)


def test_a_commands_time_includes_staging(tmp_path, csv, monkeypatch):
    clock, parse = time.perf_counter, Parser.all

    def parse_for_an_hour(*arguments):
        monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600)
        return parse(*arguments)

    monkeypatch.setattr(Parser, "all", parse_for_an_hour)
    report = run_command("svd", csv, "--rank", 2, "--out", tmp_path / "out", "--json").json
    assert 3600 < report["seconds"] < 7200


def test_a_number_is_no_weights(csv):
    with pytest.raises(InputError, match='give it as text: "4"'):
        distla.pca(csv, 2, weights=4)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"rhs_columns": "y", "weights": "w"}, "are all named 'w'"),
        ({"rhs_columns": "w"}, "are all named 'w'"),
        ({"rhs_columns": "row_y"}, "column 'row_y'"),
        ({"rhs_columns": "y", "weights": "row_weight"}, "column 'row_weight'"),
        ({"rhs_columns": "y", "weights": "name"}, "'name' holds text"),
        ({"rhs_columns": "name"}, "'name' holds text"),
    ],
)
def test_a_column_that_cannot_serve_is_refused_from_the_header(
    tmp_path, monkeypatch, columns, message
):
    lines = ["name,w,y,w", *(f"r{i},{a},{b},{c}" for i, (a, b, c) in enumerate(X[:20, :3]))]
    (table := tmp_path / "table.csv").write_text("\n".join(lines))
    monkeypatch.setattr(Parser, "all", lambda *_: pytest.fail("the table was parsed"))
    with pytest.raises(InputError, match=message):
        distla.lstsq(table, **columns)


def test_the_log_tells_which_file_of_a_stack_is_staged(csv, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(TUNING, "log_seconds", 0.02)
    (second := tmp_path / "second.csv").write_bytes(csv.read_bytes())
    lines, parse = iter(f"opening file {i} of 2, staging a copy" for i in (1, 2)), Parser.all

    def once_told(*arguments):
        line = next(lines)
        eventually(lambda: line in capsys.readouterr().err)
        yield from parse(*arguments)

    monkeypatch.setattr(Parser, "all", once_told)
    distla.svd([csv, second], 2, progress=True)
    assert not list(lines)


def test_a_column_of_numbers_may_share_its_name_with_the_labels(tmp_path):
    lines = ["y,a,b,y", *(f"r{i},{a},{b},{2 * a - b}" for i, (a, b) in enumerate(X[:20, :2]))]
    (table := tmp_path / "twice.csv").write_text("\n".join(lines))
    np.testing.assert_allclose(np.ravel(distla.lstsq(table, rhs_columns="y").x), [2, -1])


@pytest.mark.parametrize(
    "typo",
    [{"rhs_columns": ["f"]}, {"rhs_columns": ["e"], "weights": "f"}, {"rhs_columns": ["rows"]}],
)
@pytest.mark.parametrize("form", ["file", "URL", "list", "glob"])
def test_a_column_that_the_header_lacks_is_refused_before_any_of_a_is_parsed(
    csv, monkeypatch, typo, form
):
    shutil.copy(csv, other := f"{csv}.2.csv")
    source = {"file": csv, "URL": f"file://{csv}", "list": [csv, other], "glob": f"{csv}*"}[form]
    widths, parse = [], Parser.all
    monkeypatch.setattr(Parser, "all", lambda p, *a: widths.append(len(p.data)) or parse(p, *a))
    with pytest.raises(InputError, match=r"column '(f|rows)'"):
        distla.lstsq(source, **typo)
    assert not widths


def test_arrow_gets_no_chance_to_lose_a_signal(csv, monkeypatch):
    """It replaces the handlers if it is called in the main thread."""
    threads, read = set(), pyarrow.csv.read_csv
    monkeypatch.setattr(
        pyarrow.csv, "read_csv", lambda *a: threads.add(threading.current_thread()) or read(*a)
    )
    assert_right(distla.svd(csv, 2))
    assert threads and threading.main_thread() not in threads


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("plain.csv", "rows"),
        ("plain.csv", "labels-0"),
        ("sparse.mtx", "data"),
        ("dense.mtx", "columns"),
    ],
)
def test_what_a_second_writer_appends_is_noticed(tmp_path, monkeypatch, form, name):
    (source, A), save = write(form, tmp_path), kept.Copy.save

    def append_and_save(copy, **state):
        if (path := copy.path / name).exists():
            with open(path, "ab") as file:
                file.write(bytes(8))
        save(copy, **state)

    with monkeypatch.context() as patch, pytest.raises(distla.RunError, match="Another job"):
        patch.setattr(kept.Copy, "save", append_and_save)
        distla.svd(source, 2, out=tmp_path / "out")
    assert_right(distla.svd(source, 2, out=tmp_path / "out"), A)


def shorten(path):
    os.truncate(path, 99)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(("name", "trusted"), [("rows", 1), ("labels-0", 9999), (".copy.json", 1)])
@pytest.mark.parametrize("harm", [flip, os.unlink, shorten])
def test_a_damaged_copy_is_made_again(tmp_path, csv, monkeypatch, harm, name, trusted):
    monkeypatch.setattr(kept, "TRUSTED_BYTES", trusted)
    stopped(csv, out := tmp_path / "out")
    harm(next(out.rglob(name)))
    result = distla.svd(csv, 2, out=out)
    assert_right(result)
    assert result.report.reads == result.report.passes
    assert list(result.to_xarray()["row"]) == list(FRAME.index)


@pytest.mark.parametrize("change", ["file", "option"])
def test_a_changed_job_is_refused_without_a_trace_or_starts_over(tmp_path, csv, change):
    stopped(csv, out := tmp_path / "out")
    before, options, A = tree(tmp_path), {"exclude": ["a"]}, X[:, 1:]
    if change == "file":
        csv.write_text(TEXT.replace(f",{X[60, 2]},", f",{-X[60, 2]},", 1))
        options, A = {}, pd.read_csv(csv, index_col=0).to_numpy()
    with pytest.raises(InputError, match="checkpoint of another job"):
        distla.svd(csv, 2, out=out, **options)
    assert tree(tmp_path) == before
    (old,) = rows_files(out)
    stopped(csv, out, overwrite=True, **options)
    assert len(rows_files(out)) == 1 and not old.exists()
    assert_right(distla.svd(csv, 2, out=out, **options), A)


@pytest.mark.parametrize("scratch", [None, "scratch"])
@pytest.mark.parametrize("ending", ["total,1,1,1,1,1", "z,1,1,x,1,1", "z,1,1,nan,1,1"])
def test_a_refused_job_leaves_nothing(tmp_path, csv, ending, scratch):
    csv.write_text(TEXT + ending)
    (tmp_path / "scratch").mkdir()
    with pytest.raises(InputError, match=r"summary|not a number|NaN"):
        distla.svd(csv, 2, out=tmp_path / "new/out", scratch=scratch and tmp_path / scratch)
    assert tree(tmp_path) == {"X.csv", "scratch"}


def test_a_foreign_out_and_the_input_are_not_written_to(tmp_path, csv, monkeypatch):
    (mine := tmp_path / "mine").mkdir()
    FRAME.to_parquet(mine / "X.parquet")
    monkeypatch.setattr("distla._store.copies.Claim", lambda _: pytest.fail("out was claimed"))
    with pytest.raises(InputError, match="left alone"):
        distla.svd(csv, 2, out=mine, overwrite=True)
    with pytest.raises(InputError, match="overlaps"):
        distla.svd(mine, 2, out=mine / "out")
    assert tree(mine) == {"X.parquet"}


def test_a_scratch_that_is_no_path_is_refused(tmp_path, csv):
    with pytest.raises(InputError, match="should be a path"):
        distla.svd(csv, 2, out=tmp_path / "out", scratch=5)


def test_a_sorted_copy_counts_as_a_pass_even_if_no_pass_is_left_to_read_it(tmp_path, monkeypatch):
    source = write("csc.npz", tmp_path)[0]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Destination, "commit", stop)
        distla.svd(source, 2, out=tmp_path / "out")
    report = distla.svd(source, 2, out=tmp_path / "out").report
    assert (report.passes, report.reads) == (distla.svd(source, 2).report.passes, 0)


def test_a_plan_and_an_open_matrix_keep_nothing(tmp_path):
    source, A = write("csc.npz", tmp_path)
    distla.plan(distla.svd, source, 2, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    matrix = distla.open_matrix(source)
    for out in ("one", "two"):
        assert_right(distla.svd(matrix, 2, out=tmp_path / out), A)


def test_copies_in_an_explicit_scratch_stay_there_and_may_be_wiped(tmp_path, csv):
    out, first, second = tmp_path / "out", tmp_path / "first", tmp_path / "second"
    stopped(csv, out, scratch=first)
    assert rows_files(first) and not rows_files(out)
    stamp = staged_work(Folder.at(out))
    shutil.rmtree(first)
    stopped(csv, out, scratch=first)
    assert staged_work(Folder.at(out)) == stamp != staged_work(Folder.at(tmp_path))
    stopped(csv, out, scratch=second)
    result = distla.svd(csv, 2, out=out, scratch=second)
    assert_right(result)
    assert result.report.reads == result.report.passes - 1
    assert not tree(first) and not tree(second)


def test_an_out_at_a_url_keeps_copies_in_an_explicit_scratch(tmp_path, csv, monkeypatch):
    monkeypatch.setattr(TUNING, "heartbeat_seconds", 0.02)
    for scratch in (None, tmp_path / "scratch"):
        out = f"memory://{tmp_path.name}/{bool(scratch)}"
        stopped(csv, out, scratch=scratch)
        report = distla.svd(csv, 2, out=out, scratch=scratch).report
        assert report.reads == report.passes - bool(scratch)
        assert not Folder.at(out).exists(COPIES)
    assert not tree(tmp_path / "scratch")


def test_copies_that_outlived_their_job_are_removed_by_the_next(tmp_path, csv, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Copies, "discard", stop)
        distla.svd(csv, 2, out=tmp_path / "out")
    assert rows_files(tmp_path) and distla.load(tmp_path / "out").report.rank == 2
    with pytest.raises(InputError, match="finished result"):
        distla.svd(csv, 2, out=tmp_path / "out")
    assert not list(tmp_path.rglob(".distla*"))


@pytest.mark.parametrize("where", [(Destination, "commit"), (Result, "export")])
def test_an_export_resumes_without_parsing(tmp_path, csv, monkeypatch, where):
    words = "pca", csv, "--rank", 2, "--export", tmp_path / "U.csv"
    with monkeypatch.context() as patch:
        patch.setattr(*where, stop)
        assert run_command(*words).status in (75, 130)
    monkeypatch.setattr(Parser, "_at_once", lambda *_: pytest.fail("parsed again"))
    assert run_command(*words).status == 0
    assert list(pd.read_csv(tmp_path / "U.csv", index_col=0).index) == list(FRAME.index)
    assert not list(tmp_path.glob(".*"))


def test_a_table_with_its_right_hand_side_is_parsed_once_in_all(tmp_path, csv):
    options = {"rhs_columns": ["e"], "out": tmp_path / "out", "label_column": "name"}
    with pytest.raises(KeyboardInterrupt):
        distla.lstsq(csv, **options, progress=stop)
    result = distla.lstsq(csv, **options)
    np.testing.assert_allclose(np.ravel(result.x), np.linalg.lstsq(X[:, :4], X[:, 4])[0])
    assert result.report.reads == result.report.passes - result.report.resumed_passes - 1


def test_a_download_goes_on_from_its_last_piece(tmp_path, web):  # noqa: F811
    (web.folder / "X.csv").write_text(TEXT)
    url, out, ranges = f"{web.url}/X.csv", tmp_path / "out", []

    def fault(request):
        if request.command == "GET" and request.path == "/X.csv":
            ranges.append(request.headers["Range"])
        return 500 if is_down and "bytes=1500-2999" in ranges else None

    web.fault, is_down = fault, True
    with pytest.raises(distla.RunError, match="500"):
        distla.svd(url, 2, out=out)
    ranges[:], is_down = [], False
    stopped(url, out)
    assert ranges[0] == "bytes=1500-2999"
    ranges.clear()
    result = distla.svd(url, 2, out=out)
    assert_right(result)
    assert not ranges and result.report.reads == result.report.passes - 2


def test_a_download_is_kept_only_for_one_known_version(tmp_path, web, monkeypatch):  # noqa: F811
    np.save(file := web.folder / "X.npy", X)
    url, out = f"{web.url}/X.npy", tmp_path / "out"
    stopped(url, out)
    np.save(file, 2 * X)
    assert_right(distla.svd(url, 2, out=out, overwrite=True), 2 * X)

    web.fault = lambda request: os.utime(file, (1, 1)) if request.headers["Range"] else None
    with pytest.raises(distla.RunError, match="changed"):
        distla.svd(url, 2, out=tmp_path / "changing")

    monkeypatch.setattr("distla._formats.web._VERSIONS", ())
    stopped(url, tmp_path / "unversioned")
    assert not (tmp_path / "unversioned" / COPIES).exists()


def test_a_download_from_an_object_store_is_kept(tmp_path, csv, s3_bucket):  # noqa: F811
    Folder(s3_bucket).write("kept.csv", csv.read_bytes())
    stopped(f"{s3_bucket}/kept.csv", tmp_path / "out")
    result = distla.svd(f"{s3_bucket}/kept.csv", 2, out=tmp_path / "out")
    assert_right(result)
    assert result.report.reads == result.report.passes - 2


def test_a_kept_folder_is_found_by_its_key_and_only_by_the_job_itself(tmp_path):
    out, found = Folder.at(tmp_path / "out"), []
    for _ in range(2):
        with contextlib.closing(Copies(out, None, lambda: True)) as copies:
            found.append([kept.KeptFolder(copies, key).path for key in ("a", "b", "a")])
            assert not kept.KeptFolder(pickle.loads(pickle.dumps(copies)), "a").is_kept
    assert found[0] == found[1] and len(set(found[0])) == 3
