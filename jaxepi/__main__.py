"""`python -m jaxepi` is the `jaxepi` command."""

from jaxepi._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
