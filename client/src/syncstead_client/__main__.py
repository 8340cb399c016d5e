from syncstead_client.command import main

raise SystemExit(main())
