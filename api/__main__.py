from stagewire.cli.main import main

main()
