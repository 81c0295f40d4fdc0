"""`python -m torchsure`."""

from torchsure.cli import main

raise SystemExit(main())
