from fectunnel.cli import main

raise SystemExit(main())
