web: gunicorn --config python:app.cli.gunicorn_config wsgi:app
worker: python -m app worker
clock: python -m app scheduler
release: python -m app migrate
