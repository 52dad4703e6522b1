"""Writes one small trace as the usual tools save it. Needs pandas, pyarrow, polars and duckdb."""

import duckdb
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
