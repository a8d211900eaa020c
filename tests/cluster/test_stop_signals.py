import signal
import time

import pytest

from distla._cluster.signals import stop_on_signals
from distla._errors import Stopped

SIGNALS = [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT]


@pytest.fixture(autouse=True)
def handlers():
    before = {number: signal.getsignal(number) for number in SIGNALS}
    yield before
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("number", SIGNALS)
def test_the_first_signal_stops_and_later_ones_leave_the_clean_up_alone(number):
    cleaned = False
    with pytest.raises(Stopped, match=number.name), stop_on_signals():
        try:
            signal.raise_signal(number)
        finally:
            for later in SIGNALS:
                signal.raise_signal(later)
            cleaned = True
    assert cleaned


def test_an_error_that_follows_the_signal_is_still_a_stop():
    with pytest.raises(Stopped), stop_on_signals():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            raise OSError("the workers are gone")


def test_a_signal_that_lands_in_a_finalizer_is_not_lost():
    class Finalized:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Stopped), stop_on_signals():
        Finalized()
        time.sleep(10)


def test_without_a_signal_the_handlers_are_put_back(handlers):
    with pytest.raises(OSError), stop_on_signals():
        raise OSError
    assert {number: signal.getsignal(number) for number in SIGNALS} == handlers
