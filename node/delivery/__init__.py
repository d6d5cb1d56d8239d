"""The delivery: what the bytes mean. It turns files and pipes into one stream, and the stream back into them.

This layer knows nothing of rounds or slots. The flow below it carries a stream of numbered blocks, and knows
nothing of files. A stream opens with a manifest, which names the files, and carries a SHA-256 for each. No
file gets its name before that hash matches, whatever the flow did.

A sender reads a `Source`, at any offset and as often as repair requires. A receiver writes to a `Sink`, which
a `Store` opens for each transfer. A sink takes the stream in rising order, and tells the flow which bytes it
wants and which it has already. That is all there is to resuming, and to skipping files that have not changed.

    interfaces  `Source`, `Sink` and `Store`. Start here
    sources/    what a sender reads, and what it sends again for receivers that cannot ask
    incoming/   one transfer at a receiver: from the flow to a sink, with its checkpoints and gaps
    stores/     what every store is made of, and the stores in memory
    folders/    the store that is a folder on a disk
    pipes       a pipe, as a source and as a store

The other modules here are what those share.
"""
