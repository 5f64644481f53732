import sys

from longseq.workflow.cli import main

if __name__ == "__main__":
    sys.exit(main())
