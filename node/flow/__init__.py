"""The flow: which coded packets fill a turn, given what listeners lack, and how blocks are put together.

This layer knows nothing of clocks, slots or files. To it a transfer is a stream of numbered blocks, and time
is only ever a number of packets.

A block of K source packets is whole once any K of its packets, source or repair, are independent. So a
receiver says only how many it *needs* of each block, and one repair packet serves all who need any.

    outflow     the sending side, for one stream. It owns:
      needs       what each receiver lacks, and what was sent since it said so
      window      which blocks are next, and which of their packets
      and asks `planner` how many, and `packets` to code them
    inflow      the receiving side, for one stream. It owns:
      buffers     the packets of unfinished blocks, in bounded memory
      and is told in `wants` which bytes its reader has a use for
"""
