"""Run the command line as ``python -m sksurv_bayes``."""

from sksurv_bayes._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
