"""Time and peak memory of preparing a Parquet file repeated 100 times, as the official DAPO-Math-17K is."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

from cero.config import Config
from cero.data.prepare import prepare_data
from cero.reward import Grader


def write_copies(original: Path, target: Path, copies: int) -> None:
    import pyarrow
    import pyarrow.parquet

    table = pyarrow.concat_tables([pyarrow.parquet.read_table(original)] * copies)
    # One row group and no dictionary: the layout that is hardest to stream.
    pyarrow.parquet.write_table(table, target, row_group_size=len(table), use_dictionary=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a Parquet file with one copy of DAPO-Math-17K")
    parser.add_argument("--copies", type=int, default=100)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "copies.parquet"
        # Another process writes the file, so that its memory is not in this one's peak.
        writer = multiprocessing.get_context("spawn").Process(
            target=write_copies, args=(args.file, path, args.copies)
        )
        writer.start()
        writer.join()
        if writer.exitcode:
            sys.exit(f"could not copy {args.file}")
        config = Config.model_validate(
            {"output_dir": folder, "model": {"path": "unused"}, "data": {"train": str(path)}}
        )
        start = time.perf_counter()
        with Grader(config.reward) as grader:
            data = prepare_data(config, None, grader.usable_golds)
        seconds = time.perf_counter() - start

    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(*data.notes, *data.skipped, sep="\n")
    print(f"seconds: {seconds:.1f}")
    print(f"peak memory: {peak_bytes / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
