# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Summing up the rounds of a benchmark."""
import statistics


def spread(values, digits=1):
    """The median and the quartiles."""
    low, median, high = statistics.quantiles(values)
    return f"{median:6.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def ratios(first, second):
    """Round by round, so that a drift in the machine's speed cancels out."""
    return [a / b for a, b in zip(first, second)]
