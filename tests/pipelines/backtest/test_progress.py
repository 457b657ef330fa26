"""Saying how far a backtest has got."""

from pipelines.backtest.progress import logged_progress


def test_logs_get_a_line_every_ten_seconds_with_the_time_left():
    lines, now_s = [], 0
    with logged_progress("elastic", lines.append, lambda: now_s) as progress:
        for now_s in range(26):
            progress(50 + 2 * now_s, 100)  # resumed half-way
    assert lines == [
        "elastic: 70% done, about 15 s left",
        "elastic: 90% done, about 5 s left",
        "elastic: done",
    ]
