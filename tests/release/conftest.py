from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.commands import scratch_folder
from tests.support.release import commit
from tests.support.release.answers import ask
from tests.support.release.deployment import Caller, Version, servers_running
from tests.support.release.filling import DATA_FOLDER, fill
from tests.support.release.saved import restore, saved_interfaces
from tests.support.release.surroundings import LATER, Surroundings, running_surroundings


def from_the_commit(scratch, surroundings):
    notes = fill(commit.install_release(scratch), scratch, surroundings)
    assert notes["interfaces"] == saved_interfaces(), "the saved interfaces are not the release's"
    return notes


# A group stays with one of pytest's processes, so that each upgrade is made once.
_WAYS = [pytest.param(restore, id="saved", marks=pytest.mark.xdist_group("saved"))]
if commit.is_in_this_clone():
    _marks = [pytest.mark.xdist_group("commit"), pytest.mark.installs, pytest.mark.timeout(900)]
    _WAYS.append(pytest.param(from_the_commit, id="commit", marks=_marks))


@dataclass
class Upgraded:
    """Today's `start`, on what the release left. The tests share it, and change separate parts."""

    address: str
    scratch: Path
    surroundings: Surroundings
    notes: dict
    # To the questions that the release answered last, before any worker had touched anything.
    first_answers: dict

    def caller(self, token_name):
        return Caller(self.address, self.notes["tokens"][token_name])


@pytest.fixture(scope="module", params=_WAYS)
def upgraded(request):
    with scratch_folder() as scratch, running_surroundings() as surroundings:
        notes = request.param(scratch, surroundings)
        surroundings.serve(LATER)
        surroundings.hire_a_newcomer()
        today, data_folder = Version(), scratch / DATA_FOLDER
        command = today.command(data_folder)
        command.output("migrate")
        with servers_running(data_folder), today.web_alone(data_folder) as address:
            first_answers = ask(address, notes["tokens"], notes["answers"])
        with command.running("start", "--port", "0") as running:
            yield Upgraded(running.wait_until_ready(), scratch, surroundings, notes, first_answers)
            assert "Traceback" not in running.log


@pytest.fixture
def api(upgraded):
    return upgraded.caller("admin")
