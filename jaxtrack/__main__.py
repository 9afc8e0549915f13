from jaxtrack.cli import main

main(prog_name="jaxtrack")
