from covsel_dist.cli import main

main()
