"""The end of a run's output."""

from collections import Counter

from .results import FAULTS, Verdict

#: An error starts with the test's whole log and ends with its traceback.
_ERROR_LINES = 40


def summarize(results):
    """Print what the results, by name, come to. Return whether the run has passed."""
    for name, (verdict, attempt) in results.items():
        if verdict in FAULTS or verdict is Verdict.RETRIED:
            print(f"\n== {name}: {verdict}")
            print(*attempt.error.rstrip().splitlines()[-_ERROR_LINES:], sep="\n")

    counts = Counter(result.verdict for result in results.values())
    attempts = [result.attempt for result in results.values()]
    print()
    for verdict in Verdict:
        if counts[verdict]:
            print(f"{counts[verdict]:5} {verdict}")
    solved = sum(attempt.plans > 0 for attempt in attempts)
    plans = sum(attempt.plans for attempt in attempts)
    minutes = sum(attempt.seconds for attempt in attempts) / 60
    print(f"Our solver made {plans} plans for {solved} tests.")
    print(f"The tests took {minutes:.1f} minutes of CPU time.")
    if not plans:
        print("FAILED: with no plan, this run says nothing of our scheduler.")
    return plans > 0 and FAULTS.isdisjoint(counts)
