"""The peak memory of a run of SmolVLM on Parquet files of more and more images."""

import argparse
import io
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from benchmarks.speed.cases import COMMON, SEEING, UNCOMPILED, Case, download_model
from benchmarks.speed.measuring import run_cero

SIDE, ROWS_A_GROUP = 512, 100  # `datasets` writes images in groups of that many rows


def photo(seed: int) -> bytes:
    """Smooth noise, which JPEG packs about as tightly as a photo."""
    noise = np.random.default_rng(seed).integers(0, 256, (SIDE // 8, SIDE // 8, 3), np.uint8)
    file = io.BytesIO()
    Image.fromarray(noise).resize((SIDE, SIDE), Image.Resampling.BILINEAR).save(file, "JPEG")
    return file.getvalue()


def write_rows(path: Path, count: int) -> None:
    schema = pa.schema(
        {"prompt": pa.string(), "answer": pa.string(), "image": pa.struct({"bytes": pa.binary()})}
    )
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, count, ROWS_A_GROUP):
            seeds = range(start, min(count, start + ROWS_A_GROUP))
            rows = [
                {"prompt": "What color is it?", "answer": "red", "image": {"bytes": photo(n)}} for n in seeds
            ]
            writer.write_table(pa.Table.from_pylist(rows, schema))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, nargs="+", default=[2000, 20_000])
    download_model(SEEING)
    for count in parser.parse_args().images:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "rows.parquet")
            write_rows(path, count)
            batch = ("trainer.batch_rollouts=16", "allocator.group_size=8")
            settings = (*COMMON, UNCOMPILED, f"data.train={path}", *batch)
            turn = run_cero(Case("images", 2, settings, config="demo_vision.yaml"), 0, Path(scratch))
            print(
                f"{count:,} images in {path.stat().st_size / 1e9:.2f} GB: a peak of {turn.peak_bytes / 1e9:.2f} GB, "
                f"in {turn.wall_seconds:.0f} s"
            )


if __name__ == "__main__":
    main()
