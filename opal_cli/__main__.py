from opal_cli.main import main

main()
