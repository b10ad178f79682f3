from polyatree.cli import main

main()
