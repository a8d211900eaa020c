"""The sizes and waits that tests shrink, so that a small input takes the paths of a large one."""

from dataclasses import dataclass

from distla._units import MB


@dataclass(slots=True)
class Tuning:
    #: Rows that are read at once: enough to hide opening a file, and small enough to hold several.
    block_bytes: int = 32 * MB
    #: A smaller block is not worth a task of its own.
    least_block_bytes: int = 2 * MB
    #: Rows that a kernel sees at once: enough to hide the work that each panel costs in Python,
    #: and few enough for the last-level cache. A small memory budget gets down to a quarter.
    panel_bytes: int = 8 * MB
    #: GEMM repacks its small operand for every panel, which this many rows make negligible.
    panel_rows: int = 512
    #: A larger slab of chunks leaves too few blocks to share out, so the input is staged.
    largest_slab_bytes: int = 512 * MB
    #: Without ``out`` and without a cluster, outputs up to this size stay in memory.
    in_memory_bytes: int = 64 * MB
    #: A worker with Python, NumPy, SciPy, Zarr and Dask loaded, and BLAS's buffers touched.
    baseline_bytes: int = 170 * MB

    #: Up to this many flops, or this many dense columns, TSQR costs little more than the read,
    #: so the Gram matrix is not worth the risk of a second read.
    small_qr_flops: float = 2e9
    small_qr_columns: int = 48
    #: From this many entries on, a basis found in single precision saves time.
    single_precision_entries: int = 50_000_000
    #: From this many entries on, a start from sampled rows saves time.
    sampled_entries: int = 30_000_000
    #: The least that a sample reads in one place, so that a disk spends little on seeking.
    sampled_run_bytes: int = 1 << 18
    #: A Krylov basis up to this size is never restarted.
    unrestarted_bytes: int = 16 * MB
    #: Power steps after which block Krylov gives up on values that are still moving.
    most_krylov_steps: int = 15
    #: Arrays the size of a block of the basis that a task holds in a pass.
    basis_block_copies: int = 8
    #: Copies of an n×n matrix that a task holds in a pass, and that LAPACK needs afterwards.
    square_copies: int = 8
    #: Entries of a random embedding that are drawn at once.
    drawn_entries: int = 1 << 18

    #: Seconds between looks at a cluster's workers while a pass runs.
    poll_seconds: float = 2.0
    #: How long a worker may be silent, or a task overdue, before others are given its blocks.
    late_seconds: float = 10.0
    #: How often a task saves its result so far; and how many times longer it works than it saves.
    save_seconds: float = 60.0
    save_thrift: float = 50.0
    #: A log gets a line at least this often.
    log_seconds: float = 30.0
    #: How long a job waits while the cluster has no worker at all.
    workerless_seconds: float = 600.0
    #: How long it waits while nothing runs and a worker is paused. Spilling ends a pause sooner.
    paused_seconds: float = 60.0
    #: How often a job renews its claim on ``out``.
    heartbeat_seconds: float = 1.0
    #: How long a claim must go unrenewed before another job takes it over.
    stale_claim_seconds: float = 12.0
    #: Seconds between tries: about eight in all, which outlasts a failover or a throttled store.
    retry_delays: tuple[float, ...] = (0.1, 0.4, 1.5, 6.0)

    #: A step's numbers for each row or column are held in memory up to this size.
    held_table_bytes: int = 2 * MB
    #: Entries read at once under a mask, which may cover nearly all of them.
    masked_entries: int = 1 << 22
    #: Sparse entries handled at once where no whole block is needed: tens of megabytes.
    sparse_batch: int = 1 << 20
    #: Sorting remembers one entry in this many, to find lines in a run without reading it.
    sorted_sampling: int = 1 << 11
    #: Every block would decode a sparse array's chunk of this size again, so it is unpacked once.
    unpacked_chunk_bytes: int = 1 << 26
    #: Entries in a chunk of the three arrays of a sparse matrix that ``convert`` writes.
    sparse_chunk: int = 1 << 20
    #: A Parquet row group is decoded whole and copied. A larger one would strain a small worker.
    largest_row_group_bytes: int = 128 * MB
    #: The part of such a row group that is staged at once.
    staged_rows_bytes: int = 8 * MB
    #: Characters of text decoded at once: enough to hide Python's overhead.
    text_batch: int = 1 << 19
    #: Arrow pays for each column of each batch, which past this width outweighs its speed.
    arrow_columns: int = 500
    #: Labels up to this count, a few megabytes at most, are loaded when a file is opened.
    loaded_labels: int = 100_000
    #: Labels that are written at once: tens of megabytes, if they are text.
    labels_at_once: int = 1 << 18

    #: Entries of a test matrix that are computed at once, so that temporaries stay in the cache.
    gallery_panel_entries: int = 1 << 16
    #: A test matrix up to this size is recomputed for each slab across its lines, not staged.
    gallery_recomputed_bytes: int = 64 * MB
    #: The chunks that a larger one declares.
    gallery_chunk_bytes: int = 4 * MB
    #: The least rows in a tile of a planted matrix: a multiple of any panel's.
    planted_tile_rows: int = 1 << 16
    #: A planted matrix holds its right singular vectors if they have at most this many entries.
    planted_held_entries: int = 1 << 21


TUNING = Tuning()
