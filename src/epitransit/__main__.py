from epitransit.cli.main import main

main()
