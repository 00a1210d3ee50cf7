import gc
import os

from fipde_cli import interrupts


def main() -> None:
    interrupts.listen()  # before the imports, which take long enough for a signal to arrive
    # Imports make many objects that live for ever, so collecting often is pure waste.
    gc.set_threshold(100_000, 50, 10)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # BLAS is kept to one thread, so it need not start others.
    from fipde_cli.cli import main as cli

    cli.main()


if __name__ == "__main__":
    main()
