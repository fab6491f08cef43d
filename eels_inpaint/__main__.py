from ._apps.cli import main

if __name__ == "__main__":
    main(prog_name="eels-inpaint")
