-- Wireshark dissector for both versions of turncast's wire format.
--
--   tshark -X lua_script:turncast.lua -r capture.pcapng
--
-- Frames are recognised on any UDP port by their CRC. Keyed and encrypted frames have no CRC, so outside
-- the channel's captures they need "Decode As", or: -d udp.port==PORT,turncast

local turncast = Proto("turncast", "turncast")

local ENCRYPTED = 3  -- in place of a version
local CAPTURE_PORT = 42009
local CODED, PLAIN, BLOCK_ACK, DATA, OFFER, REPORT, CLOSE = 0, 1, 2, 3, 4, 5, 6
local KINDS = { [0] = "Coded", "Plain", "Block ACK", "Data", "Offer", "Report", "Close" }
local NARROW, MEDIUM, WIDE, REPORT_2, OFFER_2, CALL, CLOSE_2, SIDE = 0, 1, 2, 3, 4, 5, 6, 7
local KINDS_2 = { [0] = "Narrow data", "Data", "Wide data", "Report", "Offer", "Call", "Close", "Side" }
local STATUSES = {
    [0] = "receiving", "complete", "exists", "unwritable", "corrupt", "unacceptable", "busy", "behind",
    "incomplete",
}
local RELEASED = 0xFFFFFFFF

local fields, sizes = {}, {}
local INTEGERS = { [1] = ProtoField.uint8, [2] = ProtoField.uint16, [4] = ProtoField.uint32, [8] = ProtoField.uint64 }

local function integer(name, size, label, display, names)
    fields[name] = INTEGERS[size]("turncast." .. name, label, display or base.DEC, names)
    sizes[name] = size
end

local function bytes(name, label, size)
    fields[name] = ProtoField.bytes("turncast." .. name, label)
    sizes[name] = size
end

fields.version = ProtoField.uint8("turncast.version", "Version", base.DEC, nil, 0xF0)
fields.keyed = ProtoField.bool("turncast.keyed", "Keyed", 8, nil, 0x08)
fields.kind = ProtoField.uint8("turncast.kind", "Kind", base.DEC, KINDS, 0x07)
fields.kind2 = ProtoField.uint8("turncast.kind2", "Kind", base.DEC, KINDS_2, 0x07)
integer("transfer", 4, "Transfer", base.HEX)
integer("block", 4, "Block")
integer("block_round", 2, "Round of the block")
integer("remaining_frames", 2, "Frames still to come")
integer("packet", 2, "Packet")
integer("block_receiver", 2, "Receiver")
integer("need", 2, "Packets needed")
integer("burst_heard", 2, "Frames heard of this burst")
integer("status", 1, "Status", base.DEC, STATUSES)
integer("round", 4, "Round")
integer("remaining", 4, "Rest of the burst (us)")
integer("size", 8, "Size of the stream")
integer("block_packets", 2, "Packets in a block")
integer("payload", 2, "Bytes in a packet")
integer("field_bits", 1, "Field bits")
integer("window", 2, "Window (blocks)")
integer("span", 2, "Most blocks in a report")
integer("copies", 1, "Copies of each report")
integer("open_start", 4, "Wait for the open slots (us)")
integer("open_length", 4, "Length of an open slot (us)")
integer("open_slots", 2, "Open slots")
integer("timeout", 4, "Timeout (ms)")
integer("receiver", 4, "Receiver")
integer("wait", 4, "Wait (us)")
integer("nonce", 8, "Nonce", base.HEX)
integer("copy", 1, "Copy")
integer("held", 4, "Held since the burst (us)")
integer("unheard", 4, "Unheard end of the burst (us)")
integer("heard", 4, "Data frames heard")
integer("drift", 4, "Drift of the burst (us)")
integer("overflowed", 1, "Socket overflowed")
integer("base", 4, "First block not stored")
integer("crc", 4, "CRC-32", base.HEX)
bytes("fingerprint", "Fingerprint", 16)
bytes("coded", "Coefficients and coded packet")
bytes("row", "Packet bytes")
bytes("lacking", "Packets lacking (a bit each)")
bytes("tag", "Authentication tag")
-- Version 2 alone has these. Its times can exceed 32 bits.
for name, label in pairs({
    sequence = "Sequence", sources = "Source packets in the block", room = "Most bytes in a report",
    remaining2 = "Rest of the burst (us)", linger = "Linger (ms)", patience = "Timeout (ms)",
    one_way = "One way", repeats = "Repeats", piece_total = "Length of the parameters", piece_offset = "Offset",
    frames = "Data frames left", spacing = "Their spacing (ns)", tail = "From the last to the burst's end (us)",
    start = "Wait for the open slots (us)", length = "Length of an open slot (us)", wait2 = "Wait (us)",
    receivers = "Receivers", step = "Step (us)", held2 = "Held since the burst (us)",
    early = "Last frame heard was no call", gaps = "Runs of missed frames", drift2 = "Drift of the burst (us)",
    blocks = "Blocks in a row", cramped = "Short of room",
    host = "Sender's host", sent = "Sent at (us since 1970)",
}) do
    integer(name, 8, label)
end
bytes("piece", "Piece of the parameters")
bytes("note", "Note")
bytes("side", "Message for neighbours")
bytes("encrypted", "Encrypted frame")
turncast.fields = fields

local bad_crc = ProtoExpert.new("turncast.bad_crc", "Bad CRC", expert.group.CHECKSUM, expert.severity.ERROR)
local bad_length = ProtoExpert.new(
    "turncast.bad_length", "Wrong length for its kind", expert.group.MALFORMED, expert.severity.ERROR)
turncast.experts = { bad_crc, bad_length }

-- For each kind: its fixed fields, those shown in the packet list, and what fills the rest of the frame.
local LAYOUTS = {
    [CODED] = {
        "transfer", "block", "block_round", "remaining_frames",
        shown = { "block", "block_round", "remaining_frames" }, rest = "coded",
    },
    [PLAIN] = {
        "transfer", "block", "block_round", "remaining_frames", "packet",
        shown = { "block", "block_round", "packet", "remaining_frames" }, rest = "row",
    },
    [BLOCK_ACK] = {
        "transfer", "block", "block_round", "block_receiver", "need", "burst_heard", "status",
        shown = { "block_receiver", "block", "block_round", "need" }, rest = "lacking",
    },
    [DATA] = {
        "transfer", "round", "remaining", "block", "packet",
        shown = { "round", "block", "packet" }, rest = "row",
    },
    [OFFER] = {
        "transfer", "round", "remaining", "fingerprint", "size", "block_packets", "payload", "field_bits",
        "window", "span", "copies", "open_start", "open_length", "open_slots", "timeout",
        shown = { "round", "copies" },
    },
    [REPORT] = {
        "transfer", "round", "receiver", "status", "copy", "held", "unheard", "heard", "drift",
        "overflowed", "base",
        shown = { "receiver", "round", "base" },
    },
    [CLOSE] = { "transfer", shown = {} },
}

-- Wireshark supplies `bit` under every version of Lua. Its results are signed, hence the remainder.
local crc_steps = {}
for byte = 0, 255 do
    local value = byte
    for _ = 1, 8 do
        value = bit.bxor(bit.rshift(value, 1), bit.band(value, 1) * 0xEDB88320)
    end
    crc_steps[byte] = value
end

local function crc_step(crc, byte)
    return bit.bxor(bit.rshift(crc, 8), crc_steps[bit.band(bit.bxor(crc, byte), 0xFF)])
end

-- What a frame's first byte says, or nothing for a stranger's.
local function classify(first)
    local version, keyed, kind = math.floor(first / 16), first % 16 >= 8, first % 8
    if version == 2 or version == ENCRYPTED or (version == 1 and LAYOUTS[kind]) then
        local hidden = version == 2 and not keyed and kind <= REPORT_2
        return { version = version, keyed = keyed or version == ENCRYPTED, kind = kind, hidden = hidden }
    end
end

-- The transfer of a frame without a key, if its CRC is right. `crc` is of its body, if that is known.
local function verify(frame, crc)
    local head = #frame >= 9 and classify(frame:byte(1))
    if not head or head.keyed then
        return nil
    end
    if not crc then
        crc = 0xFFFFFFFF
        for index = 1, #frame - 4 do
            crc = crc_step(crc, frame:byte(index))
        end
    end
    local mask, folded, stated = 0, 0, 0
    for place = 3, 0, -1 do
        local byte = bit.bxor(bit.band(bit.rshift(bit.bnot(crc), 8 * place), 0xFF), frame:byte(place - 4))
        mask, folded, stated = mask * 256 + byte, bit.bxor(folded, byte), stated * 256 + frame:byte(5 - place)
    end
    if head.hidden then
        return folded == frame:byte(2) and mask or nil
    end
    return mask == 0 and stated or nil
end

-- Segmentation offload joins frames of one size, but for the last. The second one shows where the first ends.
local function frame_size(data, head)
    local crc = 0xFFFFFFFF
    for size = 5, #data - 9 do
        crc = crc_step(crc, data:byte(size - 4))
        local following = classify(data:byte(size + 1))
        if head.version == ENCRYPTED then
            if size >= 21 and data:sub(size + 1, size + 3) == data:sub(1, 3) then  -- the kind and the salt
                return size
            end
        elseif following and head.keyed then
            if size >= 21 and following.keyed and data:sub(size + 2, size + 4) == data:sub(2, 4) then
                return size
            end
        elseif following then
            local first = verify(data:sub(1, size), crc)
            local second = first and verify(data:sub(size + 1, 2 * size))
            -- An offer that asks after version 1 differs in the transfer's last bit.
            if second and math.floor(first / 2) == math.floor(second / 2) then
                return size
            end
        end
    end
    return #data
end

local function dissect_body(buffer, tree, kind, keyed, stop)
    local layout, offset, ranges = LAYOUTS[kind], 1, {}

    local function take(parent, name)
        if offset + sizes[name] > stop then
            return nil
        end
        ranges[name] = buffer(offset, sizes[name])
        offset = offset + sizes[name]
        return parent:add(fields[name], ranges[name])
    end

    for _, name in ipairs(layout) do
        if not take(tree, name) then
            return nil
        end
    end
    local summary = KINDS[kind]
    for _, name in ipairs(layout.shown) do
        summary = summary .. " " .. name:gsub("^block_", "") .. "=" .. ranges[name]:uint()
    end
    if ranges.status and ranges.status:uint() ~= 0 then
        summary = summary .. " " .. (STATUSES[ranges.status:uint()] or "unknown status")
    end

    if kind == OFFER then
        local size = keyed and 16 or 8
        while offset + size <= stop do
            local slot = tree:add(buffer(offset, size), "Slot of receiver " .. buffer(offset, 4):uint())
            take(slot, "receiver")
            local wait = take(slot, "wait")
            if ranges.wait:uint() == RELEASED then
                wait:append_text(" (released)")
            end
            if keyed then
                take(slot, "nonce")
            end
        end
    elseif kind == REPORT then
        if keyed and not take(tree, "nonce") then
            return nil
        end
        local block = ranges.base:uint()
        while offset + sizes.need <= stop do
            take(tree, "need"):append_text(" (block " .. block .. ")")
            block = block + 1
        end
    elseif layout.rest and offset < stop then
        tree:add(fields[layout.rest], buffer(offset, stop - offset))
        offset = stop
    end
    return offset == stop and summary or nil
end

local OVERRUN = {}
local OFFER_FIELDS = { "Parameters", "Piece of the parameters", "Patience", "Timetable", "Open slots", "Slots", "Releases" }
local REPORT_FIELDS = {
    "Counts", "Drift", "Overflowed", "Needs, and no later block", "Needs, and every later block", "Nonce",
    "Nonce, echoed already", "Note", "Cramped",
}

-- Reads version 2's parts into `tree`, and raises OVERRUN rather than pass `stop`.
local function reader(buffer, tree, offset, stop)
    local self, last = {}, nil
    function self.more() return offset < stop end
    function self.left() return stop - offset end
    function self.take(size)
        if offset + size > stop then error(OVERRUN) end
        last, offset = buffer(offset, size), offset + size
        return last
    end
    -- Shows a value that the bytes just read hold.
    function self.show(name, value)
        if sizes[name] < 8 and value >= 2 ^ 32 then error(OVERRUN) end
        tree:add(fields[name], last, sizes[name] == 8 and UInt64(value) or value)
        return value
    end
    function self.fixed(name, size) return self.show(name, self.take(size):uint()) end
    function self.bytes(name, size)
        if size or self.more() then tree:add(fields[name], self.take(size or stop - offset)) end
    end
    function self.number(name)
        local start, value, weight = offset, 0, 1
        repeat
            if offset - start == 9 then error(OVERRUN) end
            local byte = self.take(1):uint()
            value, weight = value + byte % 128 * weight, weight * 128
        until byte < 128
        last = buffer(start, offset - start)
        return name and self.show(name, value) or value
    end
    function self.field(names)
        local start, head = offset, self.take(1):uint()
        local type, length = math.floor(head / 16), head % 16
        length = length + (length == 15 and self.number() or 0)
        if length > 0 then self.take(length) end
        local subtree = tree:add(buffer(start, offset - start), names[type] or "Unknown field " .. type)
        return type, reader(buffer, subtree, offset - length, offset)
    end
    return self
end

local function bits(value, lowest, count)
    return math.floor(value / 2 ^ lowest) % math.floor(2 ^ count)
end

local function offer_field(type, read)
    if type == 5 or type == 6 then
        local answer = read.number()
        read.show("room", math.floor(answer / 8))
        read.show("copies", answer % 8 + 1)
    end
    if type == 1 then
        local flags = read.take(1):uint()
        read.show("field_bits", ({ 1, 8, 16, 20 })[flags % 4 + 1])
        read.show("one_way", bits(flags, 4, 1))
        read.show("repeats", bits(flags, 5, 1))
        read.number("block_packets")
        read.number("payload")
        if bits(flags, 2, 1) == 1 then read.number("size") end
        if bits(flags, 3, 1) == 1 then read.bytes("fingerprint", 16) end
        if read.left() >= 10 then
            read.fixed("host", 3)
            read.show("sent", read.take(7):uint64():tonumber())
        end
    elseif type == 2 then
        read.fixed("piece_total", 1)
        read.fixed("piece_offset", 1)
        read.bytes("piece")
    elseif type == 3 then
        for _, name in ipairs({ "patience", "linger" }) do
            read.show(name, math.floor(2 ^ (math.min(read.take(1):uint(), 248) / 4) + 0.5))
        end
    elseif type == 4 then
        read.fixed("sequence", 2)
        for _, name in ipairs({ "frames", "spacing", "tail" }) do read.number(name) end
    elseif type == 5 then
        for _, name in ipairs({ "start", "length", "open_slots" }) do read.number(name) end
    end
    while (type == 6 or type == 7) and read.more() do
        local entry = read.number()
        read.show("receiver", math.floor(entry / 4))
        if entry % 2 == 1 then read.number("receivers") end
        if type == 6 then read.number("wait2") end
        if type == 6 and entry % 2 == 1 then read.number("step") end
        if entry % 4 >= 2 then read.bytes("nonce", 8) end
    end
end

local function report_field(type, read)
    if type == 1 then
        read.number("heard")
        read.number("gaps")
    elseif type == 2 then
        read.number("drift2")
    elseif type == 4 or type == 5 then
        local first = read.number("base")
        while read.more() do
            local need = read.number()
            read.show("need", math.floor(need / 2))
            if need % 2 == 1 then read.number("blocks") end
        end
        return " base=" .. first
    elseif type == 6 or type == 7 then
        read.bytes("nonce", 8)
    elseif type == 8 then
        read.bytes("note")
    end
    return ""
end

local function dissect_body_2(buffer, tree, head, stop, transfer)
    local read, kind, summary = reader(buffer, tree, 1, stop), head.kind, KINDS_2[head.kind]
    if not head.hidden then
        read.bytes("transfer", 4)
    elseif read.take(1) and transfer then
        read.show("transfer", transfer)
    end
    if kind <= WIDE then
        summary = summary .. " sequence=" .. read.fixed("sequence", kind == NARROW and 1 or 2)
        summary = summary .. " block=" .. (kind == NARROW and 0 or read.fixed("block", kind == MEDIUM and 2 or 4))
        summary = summary .. " packet=" .. read.fixed("packet", 2)
        if kind == WIDE then read.fixed("sources", 2) end
        read.bytes("row")
    elseif kind == REPORT_2 then
        summary = summary .. " receiver=" .. read.number("receiver") .. " round=" .. read.number("round")
        local flags = read.take(1):uint()
        local status = read.show("status", bits(flags, 4, 4))
        read.show("copy", bits(flags, 1, 3))
        read.show("early", flags % 2)
        read.number("held2")
        while read.more() do
            local type, body = read.field(REPORT_FIELDS)
            summary = summary .. report_field(type, body)
            if type == 3 or type == 9 then read.show(type == 3 and "overflowed" or "cramped", 1) end
        end
        summary = summary .. (status == 0 and "" or " " .. (STATUSES[status] or "unknown status"))
    elseif kind == OFFER_2 or kind == CALL then
        summary = summary .. " round=" .. read.number("round")
        local ticks = read.take(4):uint()
        read.show("remaining2", ticks < 0x80000000 and ticks or (ticks - 0x80000000) * 1000)
        while read.more() do offer_field(read.field(OFFER_FIELDS)) end
    elseif kind == SIDE then
        read.bytes("side")
    end
    return summary
end

-- Returns its summary. `whole` is false where a short snap length has cut the check off.
local function dissect_frame(buffer, root, whole)
    local head, tree = classify(buffer(0, 1):uint()), root:add(turncast, buffer())
    if head and head.version == ENCRYPTED then
        tree:add(fields.encrypted, buffer())
        return "Encrypted"
    end
    local stop = buffer:len() - (head and head.keyed and 16 or 4)
    if not head or stop < 5 then
        tree:add_proto_expert_info(bad_length)
        return "[no frame]"
    end
    for _, name in ipairs({ "version", "keyed", head.version == 1 and "kind" or "kind2" }) do
        tree:add(fields[name], buffer(0, 1))
    end
    local transfer, summary = verify(buffer:raw(0, buffer:len())), nil
    if head.version == 1 then
        summary = dissect_body(buffer, tree, head.kind, head.keyed, stop)
    else
        local intact, result = pcall(dissect_body_2, buffer, tree, head, stop, transfer)
        if not intact and result ~= OVERRUN then error(result) end
        summary = intact and result
    end
    if not summary then
        tree:add_proto_expert_info(bad_length)
        summary = (head.version == 1 and KINDS or KINDS_2)[head.kind] .. " [wrong length]"
    end
    if head.keyed then
        tree:add(fields.tag, buffer(stop, 16))
    else
        local check = tree:add_le(fields.crc, buffer(stop, 4))
        if whole and not transfer then
            check:add_proto_expert_info(bad_crc)
            summary = summary .. " [bad CRC]"
        end
    end
    return summary
end

local function dissect(buffer, packet, root)
    local length = buffer:len()
    local head = length >= 9 and classify(buffer(0, 1):uint())
    if not head then
        return 0
    end
    local size, summaries = frame_size(buffer:raw(0, length), head), {}
    for offset = 0, length - 1, size do
        local whole = offset + size < length or length == buffer:reported_len()
        summaries[#summaries + 1] = dissect_frame(buffer(offset, math.min(size, length - offset)):tvb(), root, whole)
    end
    packet.cols.protocol = "turncast"
    packet.cols.info = #summaries == 1 and summaries[1]
        or #summaries .. " frames: " .. summaries[1] .. " to " .. summaries[#summaries]
    return length
end

-- One in 256 strangers passes for a frame that hides its transfer, so that must have been seen before.
local first_seen = {}
function turncast.init() first_seen = {} end

turncast.dissector = dissect
turncast:register_heuristic("udp", function(buffer, packet, root)
    local head = buffer:len() >= 9 and classify(buffer(0, 1):uint())
    if not head or head.keyed then
        return false
    end
    local data = buffer:raw(0, buffer:len())
    local size = frame_size(data, head)
    local transfer = verify(data:sub(1, size))
    if not transfer then
        return false
    end
    first_seen[transfer] = first_seen[transfer] or packet.number
    local doubtful = head.hidden and size == #data and first_seen[transfer] == packet.number
    return not doubtful and dissect(buffer, packet, root) > 0
end)
DissectorTable.get("udp.port"):add(CAPTURE_PORT, turncast)
