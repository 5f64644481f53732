import signal
import time

import pytest

from longseq.base.interrupts import interruptible


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_in_a_finaliser_is_not_lost(number):
    class Interrupted:
        def __del__(self):
            signal.raise_signal(number)

    def work():
        Interrupted()
        for _ in range(500):
            time.sleep(0.01)

    with interruptible(), pytest.raises(KeyboardInterrupt):
        work()
