"""The turns: who may talk, when and for how long; who is there, and who is given up.

This layer knows nothing of blocks or files. To it a burst is a number of packets, and a report is a sign of
life that carries counts and a payload for the flow.

A *round* is one talker's burst, and the wait for its listeners' reports:

    talker     | offers | data ............ | calls |                                | offers | data ...
    listener 1                                        ~~~~ | report |
    listener 2                                        ~~~~~~~~~~~~~~~ | report |
    newcomers                                         ~~~~~~~~~~~~~~~~~~~~~~~~~~ | open slots |

Each side has a state machine for one transfer. They share nothing, so a station may hold both.

    talker      lays out each round, and says how long to listen. It owns:
      members     who is there, how far away, and with what `losses`
      silence     the one rule for unanswered calls: back-off, and giving up
      pace        how fast frames are handed out, with `congestion` to tell whose fault a loss is
      and asks `costs`, `calls`, `copies` and `slots`, which are plain functions
    listener    says when to answer, by the `burst_end`, and to whom, by the `return_path`
    idle        says when a listener gives up, or leaves
    budget      keeps a transmitter off the air. The talker is handed it, so that several can share one
"""
