from app.cli.web import create_web_app

app = create_web_app()
