from fipde_cli import interrupts


def main() -> None:
    interrupts.listen()  # before the imports, which take long enough for a signal to arrive
    from fipde_cli.cli import main as cli

    cli.main()


if __name__ == "__main__":
    main()
