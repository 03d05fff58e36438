"""The work that sockets, REST and the command line share, and the threads that it runs on."""
