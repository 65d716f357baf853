from climb_cli.commands.main import run

run()
