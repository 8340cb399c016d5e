"""Plays the stories in several threads, so that the workers always have something to do."""

import threading
from collections import deque
from contextlib import suppress

from tests.chaos.deployment import Stuck
from tests.support.lying.judge import STUCK

_THREADS = 5


class Players:
    def __init__(self, stories, follower, proof):
        self._follower, self._proof = follower, proof
        self._waiting = deque((story, self._steps_of(story)) for story in stories)
        self._ending = threading.Event()
        self._errors = []
        # Daemons, so that Ctrl-C need not wait for a round to end.
        self._threads = [threading.Thread(target=self._play, daemon=True) for _ in range(_THREADS)]
        for thread in self._threads:
            thread.start()

    @property
    def are_playing(self):
        return not self._errors and any(thread.is_alive() for thread in self._threads)

    def finish(self):
        """Each story stops lying, and must then recover."""
        self._ending.set()
        for thread in self._threads:
            thread.join()
        if self._errors:
            raise self._errors[0]

    def _steps_of(self, story):
        def recover():
            story.recover()
            self._follower.compare(story)
            self._proof.observe(story.slug)

        lying, webhooks = story.lying_round, story.webhook_round
        steps = [lying, lying, webhooks, lying, recover, webhooks, story.honest_round]
        while not self._ending.is_set():
            yield steps[0]
            steps.append(steps.pop(0))
        yield recover

    def _play(self):
        """A story is in the queue or with one thread, never with two."""
        while turn := self._next_turn():
            story, steps = turn
            try:
                if step := next(steps, None):
                    step()
                    self._waiting.append(turn)
            except Stuck as stuck:
                story.judge.report(STUCK, str(stuck))
            except Exception as error:
                self._errors.append(error)

    def _next_turn(self):
        with suppress(IndexError):
            return self._waiting.popleft()
        return None
