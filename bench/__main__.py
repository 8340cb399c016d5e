import click

from bench import reads, syncs
from bench.deployment import running_deployment
from bench.directory import serving_directory
from bench.feed import measure_feed
from bench.push import measure_push
from bench.report import start_table

PARTS = ("reads", "feed", "second", "push", "busy", "slow", "dlt", "large")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["syncs", *PARTS]))
@click.option("--users", default=200_000, type=click.IntRange(10_000), show_default=True)
@click.option("--dlt-python", help="A Python that has dlt. Without one, dlt is left out.")
def main(parts: tuple[str, ...], users: int, dlt_python: str | None) -> None:
    """Measures the floor and three syncs, then the PARTS that are named, or all of them."""
    wanted = parts or PARTS
    start_table()
    with serving_directory(users) as directory, running_deployment() as deployment:
        seconds = syncs.measure_main(deployment, directory)
        first = seconds["First sync"]
        deployment.come_to_rest()
        if "reads" in wanted:
            reads.measure_reads(deployment, users)
            reads.measure_lookups(deployment)
        if "feed" in wanted:
            measure_feed(deployment)
        if "second" in wanted:
            syncs.measure_second_collection(deployment, directory, first)
        if "push" in wanted:
            measure_push(deployment, directory, first)
        if "busy" in wanted:
            reads.measure_reads_during_sync(deployment, directory)
        if "slow" in wanted:
            syncs.measure_slow_upstream(deployment, directory)
        if "dlt" in wanted and dlt_python:
            syncs.measure_peer(deployment, directory, dlt_python, seconds)
    if "large" in wanted:
        with serving_directory(users * 10) as directory, running_deployment() as deployment:
            syncs.measure_large(deployment, directory, first / users)


if __name__ == "__main__":
    main()
