"""When an inner loop checks its progress. A check costs several iterations and a read-back."""

import math

FIRST_CHECK = 8
SHORTEST, LONGEST = 4, 24
# Checks in a row without progress after which rounding errors must be in the way.
PATIENCE = 25


class CheckSchedule:
    """Places each check where the rate so far would reach the target."""

    def __init__(self, target: float, budget: int) -> None:
        self._target, self._budget = target, budget
        self.count, self._next = 0, min(FIRST_CHECK, budget)
        self._last: tuple[int, float] | None = None
        self._least, self._stale = math.inf, 0

    @property
    def wait(self) -> int:
        """The iterations up to the next check. The caller counts each in `count`."""
        return self._next - self.count

    def finished(self, error: float) -> bool:
        """Take in a check's result, and say whether the loop should end."""
        if not error > self._target or self.count >= self._budget:
            return True
        if error < 0.9 * self._least:
            self._least, self._stale = error, 0
        else:
            self._stale += 1

        wait = FIRST_CHECK if self._last is None else LONGEST
        if self._last is not None and error < self._last[1] and self._target > 0:
            rate = math.log(self._last[1] / error) / (self.count - self._last[0])
            wait = math.ceil(math.log(error / self._target) / rate) if rate > 0 else LONGEST
        wait = max(SHORTEST, min(wait, LONGEST, self.count))
        self._last, self._next = (self.count, error), min(self.count + wait, self._budget)
        return self._stale > PATIENCE
