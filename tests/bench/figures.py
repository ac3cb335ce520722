# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Summing up the rounds of a benchmark."""
import math
import statistics


def spread(values, digits=1):
    """The median and the quartiles."""
    low, median, high = statistics.quantiles(values)
    return f"{median:6.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def ratios(first, second):
    """Round by round, so that a drift in the machine's speed cancels out.

    A cost of a few nanoseconds can come out as 0, once that of the driver is taken off.
    """
    return [a / b if b else math.inf for a, b in zip(first, second)]
