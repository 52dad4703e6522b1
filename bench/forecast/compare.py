#!/usr/bin/env python3
"""Compare `foreshard forecast` with Prophet and statsforecast's MSTL, a day ahead, on hourly sums.

    python3 -m venv /tmp/venv && /tmp/venv/bin/pip install -r bench/forecast/requirements.txt
    go build -o /tmp/foreshard ./cmd/foreshard
    /tmp/venv/bin/python bench/forecast/compare.py /tmp/foreshard DATA/load/*.gz DATA/series/*.gz

Every method gets the same keys and the same four weeks of history. The table gives the sum of
absolute errors over the sum of actual loads, and the time that each method took.
"""

import argparse
import io
import logging
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from prophet import Prophet  # type: ignore[import-untyped,unused-ignore]
from statsforecast.models import MSTL  # type: ignore[import-untyped,unused-ignore]

DAY, WEEK = 24, 168
HISTORY = 4 * WEEK

Loads = NDArray[np.float64]
# A method takes history, by hour and key, and returns the next day in the same form.
Method = Callable[[pd.DataFrame], Loads]


def read_hourly(path: Path) -> pd.DataFrame:
    """Days begin at midnight in a trace with keys, and with the first hour in a single series."""
    rows = pd.read_csv(path)
    is_series = "key" not in rows
    if is_series:
        rows = rows.rename(columns={"timestamp": "time", "value": "count"}).assign(key="series")
    rows["time"] = pd.to_datetime(rows["time"], utc=True).dt.tz_localize(None).dt.floor("h")
    loads = rows.pivot_table(index="time", columns="key", values="count", aggfunc="sum")
    start = loads.index[0] if is_series else loads.index[0].floor("D")
    return loads.reindex(pd.date_range(start, loads.index[-1], freq="h")).fillna(0).astype(float)


def spread(count: int, most: int) -> list[int]:
    """Up to `most` evenly spaced numbers below `count`."""
    return sorted({int(i) for i in np.linspace(0, count - 1, most).round()})


def sample_keys(loads: pd.DataFrame, most: int) -> pd.DataFrame:
    """Keys evenly spaced among the busiest, which carry nine tenths of the load."""
    totals = loads.sum().sort_values(ascending=False, kind="stable")
    busy = totals.index[(totals.cumsum() - totals) < 0.9 * totals.sum()]
    return loads[[busy[i] for i in spread(len(busy), most)]]


def repeat(hours: int, history: pd.DataFrame) -> Loads:
    return np.asarray(history.to_numpy(dtype=float)[-hours:][:DAY])


def prophet(history: pd.DataFrame) -> Loads:
    """Defaults, but for seasonality that scales with the trend, as it does in load."""
    days = []
    for key in history:
        model = Prophet(seasonality_mode="multiplicative", uncertainty_samples=0)
        model.fit(pd.DataFrame({"ds": history.index, "y": history[key].to_numpy()}))
        future = model.make_future_dataframe(DAY, freq="h", include_history=False)
        days.append(model.predict(future)["yhat"].to_numpy())
    return np.column_stack(days)


def mstl(history: pd.DataFrame) -> Loads:
    """A season is used once the history holds it more than twice."""
    seasons = [hours for hours in (DAY, WEEK) if len(history) > 2 * hours]
    days = [MSTL(seasons).forecast(history[key].to_numpy(), DAY)["mean"] for key in history]
    return np.column_stack(days)


def foreshard(program: Path, history: pd.DataFrame) -> Loads:
    trace = history.reset_index(names="time").melt("time", var_name="key", value_name="count")
    output = subprocess.run(
        [program, "forecast", "-", "--interval", "1h", "--horizon", "24h"],
        input=trace.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%SZ"),
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    table = pd.read_csv(io.StringIO(output)).pivot(index="time", columns="key", values="forecast")
    return np.asarray(table[history.columns].to_numpy(dtype=float))


def score(method: Method, loads: pd.DataFrame, most_days: int) -> float:
    days = len(loads) // DAY
    errors = total = 0.0
    for day in spread(days - days // 2, most_days):
        start = (days // 2 + day) * DAY
        forecast = method(loads.iloc[max(0, start - HISTORY) : start]).clip(min=0)
        actual = loads.iloc[start : start + DAY].to_numpy()
        errors += np.abs(forecast - actual).sum()
        total += actual.sum()
    return errors / total


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("program", type=Path, help="the foreshard binary")
    parser.add_argument("traces", type=Path, nargs="+", help="at least two weeks each")
    parser.add_argument("--keys", type=int, default=6, help="keys per trace (default: 6)")
    parser.add_argument("--days", type=int, default=16, help="days per trace (default: 16)")
    args = parser.parse_args()
    logging.disable(logging.INFO)

    methods: dict[str, Method] = {
        "Yesterday": partial(repeat, DAY),
        "Last week": partial(repeat, WEEK),
        "Prophet": prophet,
        "MSTL": mstl,
        "Foreshard": partial(foreshard, args.program.resolve()),
    }
    seconds = dict.fromkeys(methods, 0.0)
    print("| Set |", " | ".join(methods), "|")
    print("|---" * (1 + len(methods)) + "|")
    for path in args.traces:
        loads = sample_keys(read_hourly(path), args.keys)
        cells = []
        for name, method in methods.items():
            began = time.perf_counter()
            cells.append(f"{score(method, loads, args.days):.3f}")
            seconds[name] += time.perf_counter() - began
        print(f"| {path.name.split('.')[0]} |", " | ".join(cells), "|", flush=True)
    print("| seconds |", " | ".join(f"{s:.0f}" for s in seconds.values()), "|")


if __name__ == "__main__":
    main()
