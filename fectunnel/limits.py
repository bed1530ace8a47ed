"""Every bound on what a daemon holds or does. docs/security.md lists them for users."""

# Sizes, in bytes
MAX_DATAGRAM = 65_527  # over IPv6; IPv4 allows 65,507
MIN_MTU = 576
MAX_MTU = 9_216
MIN_SLOT_CAPACITY = 32  # a code must leave this much of a packet for data

# Settings that a user or a peer may ask for
MIN_DEADLINE = 0.005
MAX_DEADLINE = 5.0  # slots carry a clock that wraps after 16 s
MAX_OVERHEAD = 4.0  # times the traffic
MAX_ROUTES = 32  # reverse ones included
MAX_ROUTE_NAME = 24
MAX_PATHS = 16
MAX_PATH_NAME = 48

# Per daemon
MAX_PEERS = 1_024  # this and the next two are defaults of settings
MAX_FLOWS = 16_384
FLOW_TIMEOUT = 180.0
MAX_FLOW_TIMEOUT = 86_400.0
FLOW_REST = 1.0  # a flow that has been idle this long can be ended to make room for a new one
ANSWERED_FLOW_REST = 0.1  # the same for a short flow that has had its answer
FLOWS_FOR_EVERY_PEER = 16  # the last eighth of the table is for peers with fewer than this
MAX_QUEUED_BYTES = (
    16 << 20
)  # that wait for the CPU, and those over an equal share are dropped first
MAX_METRICS_CLIENTS = 16  # the oldest goes
MAX_METRICS_REQUEST = 64 << 10  # its first line and headers
MAX_METRICS_DISCARDED = 1 << 20  # of what follows them
METRICS_TIMEOUT = 5.0  # to ask, and again to take the answer
HISTORY_SAMPLES = 600  # for the status page, one a second
MAX_SETTINGS_FILE = 1 << 20  # a config or key file
PEER_TIMEOUT = 60.0  # the silence that ends a connection or a path
HANDSHAKES_PER_SECOND = 500
MAX_PENDING_HANDSHAKES = 4_096  # answered but unconfirmed; the oldest goes
PENDING_HANDSHAKE_TIMEOUT = 10.0
REMEMBERED_HANDSHAKES = 16_384  # to recognize replays

# While `send` has no connection
MAX_WAITING_DATAGRAMS = 4_096  # the oldest goes
MAX_WAITING_BYTES = 4 << 20
FIRST_CONNECTION_WAIT = 5.0  # for later connections, datagrams wait one deadline
MAX_HANDSHAKE_ATTEMPTS = 16  # whose answers are still accepted

# Per connection. Where a record is full, its oldest entry goes.
MAX_SESSIONS = 3
NEW_DECODERS_PER_SECOND = 50
MAX_DRAINING_CODES = 2
MAX_FRAMES = 16  # in one packet
MAX_SLOT_GAPS = 4_096  # in each path's replay window; older ones count as seen
MAX_CONTROL_GAPS = 64
MAX_FRAGMENTS = 4_096  # of one datagram
MAX_REASSEMBLY_BYTES = 4 << 20  # then only the oldest missing datagram may grow
MAX_HELD_DATAGRAMS = 65_536  # behind a gap, which is then given up
MAX_HELD_BYTES = 32 << 20  # the same; a quarter more may queue for the target
MAX_REORDERING = 1.0  # seconds that ordered release will wait beyond the deadline
MAX_BATCHES_IN_FLIGHT = 16_384  # whose sending is remembered, on each path
MAX_TIMEOUTS = 64  # that wait for a report to say whether they were spurious, on each path
MAX_PHASES = 64  # changes between alert and calm that wait for a report, on each path
MAX_WEIGHED_FLOWS = 1_024  # for --late drop; any others count as the heaviest
MAX_PAUSES = 128  # of --late drop, that wait for their pings' answers, on each path
MAX_STORED_SOURCES = 32_768  # for copies and window repair, on each path, each way
MAX_STORED_BYTES = 32 << 20  # the same, on all paths together

# Repair work per connection, in the decoder's steps: each is about the arithmetic on 16 bytes
REPAIR_EFFORT_PER_SLOT = 5_000
REPAIR_EFFORT_PER_SECOND = 30_000_000
REPAIR_EFFORT_RESERVE = 160_000_000  # covers the longest burst of 255,128,1

# Keys
REKEY_AFTER_SECONDS = 600.0  # unless it is idle
REKEY_AFTER_PACKETS = 1 << 26
REJECT_AFTER_PACKETS = 1 << 28  # if rekeying fails
