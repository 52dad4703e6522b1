"""Writes one small trace as the usual tools save it.

Needs pandas, pyarrow, polars, duckdb and fastparquet.
"""

import struct

import cramjam
import duckdb
import fastparquet
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

frame = pd.DataFrame(
    {
        "time": pd.to_datetime(
            ["2024-01-31 12:00:00", "2024-01-31 12:00:01", "2024-01-31 12:01:00"]
        ),
        "key": ["007", ' Café, "a long key" ', "007"],
        "op": ["read", "write", "read"],
        "count": [2.5, None, 1234],
        "size": pd.array([None, 512, 7], dtype="Int64"),
        "request": pd.array([0, None, 0], dtype="Int64"),
        "note": [[1], [], None],
    }
)
flat = frame.drop(columns="note")
categories = frame.astype({"key": "category", "op": "category"})
zoned = frame.assign(
    time=frame.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata").dt.as_unit("ns")
)

flat.to_csv("pandas.csv")
frame.to_json("pandas.jsonl", orient="records", lines=True, date_format="iso")
categories.to_parquet("pandas.parquet")
categories.to_feather("pandas.feather")

table = pa.Table.from_pandas(zoned).replace_schema_metadata()
pq.write_table(
    table,
    "groups.parquet",
    row_group_size=2,
    compression="zstd",
    data_page_version="2.0",
    use_dictionary=False,
)
pq.write_table(table, "int96.parquet", use_deprecated_int96_timestamps=True, compression="gzip")
recast = table.set_column(0, "Timestamp", table["time"].cast(pa.timestamp("s", "UTC")))
recast = recast.set_column(1, "key", table["key"].cast(pa.large_binary()).dictionary_encode())
recast = recast.set_column(3, "count", table["count"].cast(pa.decimal128(20, 2)))
recast = recast.set_column(4, "size", table["size"].cast(pa.uint16()))
pq.write_table(recast, "recast.parquet", compression="lz4")
with pa.ipc.new_stream(
    "recast.arrows", recast.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
) as writer:
    writer.write_table(recast, max_chunksize=2)

polar = pl.from_pandas(flat).with_columns(pl.col("op").cast(pl.Categorical))
polar.write_ipc("polars.arrow")
polar.write_parquet("polars.parquet")
duckdb.sql("COPY flat TO 'duckdb.parquet'")

apart = pa.Table.from_pandas(flat).replace_schema_metadata()
times = apart["time"]
apart = apart.set_column(0, "time", times.cast(pa.time64("ns")))
apart = apart.append_column("date", times.cast(pa.date32()))
apart = apart.set_column(3, "count", apart["count"].cast(pa.decimal32(7, 2)))
apart = apart.append_column("price", apart["count"].cast(pa.decimal64(12, 3)))
pq.write_table(apart, "apart.parquet")
with pa.ipc.new_file("apart.arrow", apart.schema) as writer:
    writer.write_table(apart)
apart = apart.set_column(0, "time", times.cast(pa.time32("s")))
apart = apart.set_column(3, "count", apart["count"].cast(pa.decimal256(50, 2)))
with pa.ipc.new_stream("apart.arrows", apart.schema) as writer:
    writer.write_table(apart)
flat.assign(date=flat.time.dt.normalize(), time=flat.time.dt.time).to_parquet("midnight.parquet")


def hadoop_lz4(data: bytes) -> bytes:
    block = bytes(cramjam.lz4.compress_block(data, store_size=False))
    return struct.pack(">II", len(data), len(block)) + block


# The older LZ4 codec, as fastparquet writes it and then as Hadoop does.
coded = categories.drop(columns="note")
fastparquet.write("lz4-block.parquet", coded, compression="LZ4", row_group_offsets=2)
fastparquet.compression.compressions["LZ4"] = hadoop_lz4
fastparquet.write("lz4-hadoop.parquet", coded, compression="LZ4")
assert pq.read_table("lz4-hadoop.parquet").num_rows == len(coded)
