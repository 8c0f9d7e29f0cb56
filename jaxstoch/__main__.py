"""`python -m jaxstoch`."""

from .cli import main

raise SystemExit(main())
