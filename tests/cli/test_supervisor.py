import json
import subprocess

import psutil

from app.cli.data_folder import DataFolder
from app.cli.processes import is_alive, stop_processes
from app.cli.supervisor import stop_leftovers


def test_leftovers_are_stopped_but_not_a_process_that_reuses_an_id(tmp_path):
    folder = DataFolder(tmp_path)
    with (
        psutil.Popen(["cat"], stdin=subprocess.PIPE) as leftover,
        psutil.Popen(["cat"], stdin=subprocess.PIPE) as bystander,
    ):
        births = [(leftover.pid, leftover.create_time()), (bystander.pid, 1.0)]
        folder.write("children.json", json.dumps(births))
        stop_leftovers(folder)
        assert (is_alive(leftover), is_alive(bystander)) == (False, True)


def test_a_process_that_ignores_the_request_is_killed_with_its_children():
    script = "trap '' TERM; sleep 60 & echo ready; wait"
    with psutil.Popen(["sh", "-c", script], stdout=subprocess.PIPE) as stubborn:
        stubborn.stdout.readline()
        [child] = stubborn.children()
        stop_processes([stubborn], grace_seconds=0.1)
        assert (is_alive(stubborn), is_alive(child)) == (False, False)
