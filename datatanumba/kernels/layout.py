"""Every size limit, and the names of all parts of the workspaces.

Indices: `k` is a row of the dynamics, `p` a state, `l` an input, `i` a sample and `b` a block of
sixteen samples. Column `j` of row `k` is `f_k` for `j = 0` and `G_k,j-1` otherwise, so that
`xdot_k = phi . theta_k` with `phi = [1, u]`. An entry `e` is a pair `(k, j)` with an unknown part.
A group `g` is a distinct `depends_on` set. Unless a comment says otherwise, lanes are rows.
"""

from datatanumba._base.limits import (  # noqa: F401
    CEILING,
    LARGEST,
    MAX_CONSTRAINTS,
    MAX_INPUTS,
    MAX_STATES,
    PRECISION,
)
from datatanumba._compiler.lanes import LANES
from datatanumba._compiler.records import BOX, INT, REAL, VEC, Layout, Table

COLUMNS = MAX_INPUTS + 1
ENTRIES = MAX_STATES * COLUMNS
SLOPE_WINDOW = 24
FEATURES = COLUMNS + SLOPE_WINDOW
QP_VARIABLES = MAX_INPUTS + max(MAX_STATES, MAX_CONSTRAINTS)
QP_ROWS = MAX_CONSTRAINTS + 4 * MAX_STATES

TAPE = Layout(
    "Tape",
    code=Table(INT),  # Row r holds the operation and the operands of register r.
    register=Table(BOX),  # [0, block]: variables, then constants, then results.
    first_step=INT,
    first_slope_step=INT,
    end_step=INT,
    outputs=INT,
    output=Table(INT),  # Register, column, row.
    slope_outputs=INT,
    slope_output=Table(INT),  # Register, column, variable, row.
    slope=BOX[COLUMNS, MAX_STATES],
)

# One sample, which says |phi . theta(x) - y| <= slack + rho . |theta(x)|.
SAMPLE = Layout(
    "Sample",
    input=BOX[COLUMNS],  # Encloses the true [1, u]; a differenced row has the mean of u.
    phi=VEC[COLUMNS],
    rho=VEC[COLUMNS],
    y=VEC,
    slack=VEC,
)

# The weighted least-squares problem behind the joint enclosure. Each constraint, divided by its
# weight, reads |a . theta - t| <= c. Index COLUMNS of a certificate is the free direction.
JOINT = Layout(
    "Joint",
    gram=VEC[COLUMNS, COLUMNS],  # Of the stored samples, lower triangle.
    moment=VEC[COLUMNS],
    floor=VEC,
    fresh_a=VEC[COLUMNS],
    fresh_t=VEC,
    fresh_c=VEC,
    prior_a=VEC[COLUMNS],
    prior_c=VEC[COLUMNS],
    matrix=VEC[COLUMNS, COLUMNS],  # Of all constraints.
    right=VEC[COLUMNS],
    norm=VEC[COLUMNS],
    factor=VEC[COLUMNS, COLUMNS],
    inverse_pivot=VEC[COLUMNS],
    direction=VEC[COLUMNS],
    z=VEC[COLUMNS],
    spread=VEC,
    centre=VEC[COLUMNS + 1],
    radius=VEC[COLUMNS + 1],
    coupling=VEC[COLUMNS + 1, COLUMNS],
)

INCLUSION = Layout(
    "Inclusion",
    # Side information, constant after set-up.
    n=INT,
    m=INT,
    capacity=INT,
    extended=INT,  # 0 for method="paper".
    samples_needed=INT,
    domain=BOX,
    limits=BOX,  # Lanes are inputs.
    state_noise=VEC,
    derivative_noise=VEC,
    input_noise=VEC,  # Lanes are inputs.
    disturbance=VEC,
    lag=VEC,  # Lanes are inputs.
    squared=VEC,  # Lanes are inputs.
    unknown=VEC[COLUMNS],  # 1 where there is an unknown part.
    prior=BOX[COLUMNS],  # Range bounds that hold everywhere.
    has_bounds=INT,
    known_columns=INT,  # Bit j is set if column j has a known part.
    gradient_columns=INT,
    has_self_slopes=INT,
    rows=INT,
    row=INT[MAX_STATES, 3],  # k, first entry, end of entries.
    entry_of=INT[COLUMNS, MAX_STATES],  # -1 where there is no unknown part.
    entry_column=INT[ENTRIES],
    entry_group=INT[ENTRIES],
    entry_lipschitz=REAL[ENTRIES],
    groups=INT,
    group_size=INT[ENTRIES],
    group_state=INT[ENTRIES, MAX_STATES],
    group_mask=VEC[ENTRIES],
    terms=INT,
    term=INT[ENTRIES, 2],  # Column, group.
    term_lipschitz=VEC[ENTRIES],
    regions=INT,
    region_entry=INT[ENTRIES, 2],  # Entry, row.
    region=BOX[ENTRIES],
    region_bounds=REAL[ENTRIES, 2],
    gradient=BOX[COLUMNS, MAX_STATES],
    steepest=VEC[COLUMNS, MAX_STATES],  # The Lipschitz bound, or 0 where decoupled.
    known_slots=INT,
    slots=INT,
    slot=INT[ENTRIES, 2],  # Column and state of each nonzero derivative; known ones first.
    tape=TAPE,
    # The memory. Lanes of a table are samples.
    count=INT,
    next_slot=INT,
    last_slot=INT,
    refine_row=INT,
    refine_block=INT,
    slope_row=INT,
    slope_turn=INT,
    x=Table(VEC),  # [b, p]
    y=Table(VEC),  # [b, r], where r counts the rows that have entries
    slack=Table(VEC),  # [b, r]
    phi=Table(VEC),  # [b, e]
    rho=Table(VEC),  # [b, e]
    value=Table(BOX),  # [b, e]: the paper's C_F and C_G
    has_estimate=INT,
    estimated_at=VEC,
    estimate=VEC[COLUMNS],
    slope=VEC[COLUMNS, MAX_STATES],
    contradictions=INT[MAX_STATES],
    culprit=INT,
    quiet=INT,  # Samples since the last contradiction.
    strikes=INT,
    # Scratch: what is known at the place last surveyed.
    precision=REAL,
    blocks=INT,
    start=BOX,
    centre=VEC,
    defined=INT,
    distance=Table(VEC),  # [b, g]
    a=Table(VEC),  # [b, e]
    t=Table(VEC),  # [b, r]
    c=Table(VEC),  # [b, r]
    scale=Table(VEC),  # [b, r]
    residual=Table(VEC),  # [b, r]
    feature=Table(VEC),  # [b, i], for the row being refitted
    feature_slot=INT[FEATURES, 2],  # Column, and state or -1.
    regression=VEC[FEATURES, FEATURES // LANES + 1],  # Lanes are columns.
    regression_step=REAL[FEATURES],
    leverage=Table(VEC),  # [b, 0]
    known=BOX[COLUMNS],
    theta=BOX[COLUMNS],
    bounds=BOX[COLUMNS],
    blur=VEC[COLUMNS],
    anchor=BOX,  # Encloses anchor_phi . theta.
    anchor_phi=VEC[COLUMNS],
    anchored=INT,
    fresh=SAMPLE,
    joint=JOINT,
    suffix=BOX[COLUMNS + 1],
    # Scratch: one step of the flow.
    swept=BOX,  # The paper's S.
    speed=BOX,  # Encloses xdot throughout the step.
    margin=VEC,
    smooth=INT,
    passes=INT,
    known_swept=BOX[COLUMNS],
    theta_swept=BOX[COLUMNS],
    change=VEC[COLUMNS],
    swept_change=VEC[COLUMNS],
    gradient_valid=VEC[COLUMNS],
    drift=BOX[COLUMNS],
    # Arguments and result of a request from Python.
    given_state=BOX,
    given_rate=VEC,
    given_input=BOX,
    answer=BOX,
)

# What links one tick to the next. Lanes are inputs, except in `state` and `differenced`.
HISTORY = Layout(
    "History",
    dt=REAL,
    lagged=INT,
    end_weights=BOX[2],
    mean_weights=BOX[2],
    back_weights=BOX[2],
    differenced=VEC,
    has_state=INT,
    state=BOX,
    has_command=INT,
    command=BOX,
    actuator=BOX,
    mean=BOX,  # Of the actuator over the last period.
    swing=BOX,  # Its range over the last period.
    failures=INT,  # Differences in a row whose error had no bound.
)

QP = Layout(
    "QP",
    # Minimise x H x / 2 + g x over lower <= x <= upper and normal x + spread |x| <= bound.
    # Among equally good points, take one near `reference`.
    size=INT,
    rows=INT,
    spread_rows=INT,
    spread_size=INT,
    hessian=REAL[QP_VARIABLES, QP_VARIABLES],
    gradient=REAL[QP_VARIABLES],
    lower=REAL[QP_VARIABLES],
    upper=REAL[QP_VARIABLES],
    reference=REAL[QP_VARIABLES],
    normal=REAL[QP_ROWS, QP_VARIABLES],
    spread=REAL[MAX_CONSTRAINTS, MAX_INPUTS],
    bound=REAL[QP_ROWS],
    # The result.
    x=REAL[QP_VARIABLES],
    outcome=INT,
    iterations=INT,
    # Scratch.
    span=REAL[QP_VARIABLES],
    ridge=REAL[QP_VARIABLES],
    basis=REAL[QP_VARIABLES, QP_VARIABLES],
    triangle=REAL[QP_VARIABLES, QP_VARIABLES],
    active=INT,
    active_normal=REAL[QP_VARIABLES + 1, QP_VARIABLES],
    active_bound=REAL[QP_VARIABLES + 1],
    multiplier=REAL[QP_VARIABLES + 1],
    projected=REAL[QP_VARIABLES],
    primal_step=REAL[QP_VARIABLES],
    dual_step=REAL[QP_VARIABLES],
)

# [y - target, u - input_target] enters the paper's quadratic form.
COST = Layout(
    "Cost",
    Q=VEC[MAX_STATES],
    S=VEC[MAX_INPUTS],  # Column l of S.
    R=VEC[MAX_INPUTS],
    q=VEC,
    r=VEC,
    target=VEC,
    input_target=VEC,
    weighs_inputs=INT,  # 0 if S and R are zero.
    costed=INT,
    costed_state=INT[MAX_STATES],
)

CONTROLLER = Layout(
    "Controller",
    # Settings. Lanes are inputs, except in `constraint`.
    dt=REAL,
    optimistic=INT,
    external=INT,
    trim=VEC,
    resting=VEC,  # Ties lead toward this command.
    bilinear=INT,  # Whether G depends on the state.
    amplitude=VEC,
    burst=INT,
    longest_hold=INT,
    rate_step=VEC,
    constraints=INT,
    constraint=VEC[MAX_CONSTRAINTS],
    constraint_bound=REAL[MAX_CONSTRAINTS],
    cost=COST,
    # State.
    history=HISTORY,
    command=VEC,
    steady_command=VEC,  # The command without its probe.
    margin=VEC,
    probe_left=INT,
    blind=INT,
    rest=INT,
    patience=INT,
    attempts=INT,  # Bursts since the memory last knew enough, or was emptied.
    hold=INT,
    # Results.
    status=INT,
    next_state=BOX,
    predicted_cost=REAL,
    suboptimality=REAL,
    estimate=VEC[COLUMNS],
    solves=INT,
    iterations=INT,
    # Scratch. The next state lies in B + A_plus (u - origin) and in B + A_minus (u - origin), by
    # Theorem 3. With delta = u - centre, the idealistic one is b + A delta.
    precision=REAL,
    allowed=BOX,
    origin=VEC,
    centre=VEC,
    provable=INT,
    enclosed=INT,
    B=BOX,
    A_plus=BOX[MAX_INPUTS],
    A_minus=BOX[MAX_INPUTS],
    b=VEC,
    A=VEC[MAX_INPUTS],
    jacobian=VEC[MAX_STATES],
    cross=VEC[COLUMNS],
    probing=INT,
    dither=VEC,
    pending=INT,
    stage=INT,
    orthant=INT,
    split=INT,
    positive=INT,
    best=REAL,
    ideal=VEC,
    delta=VEC,
    has_optimum=INT,
    optimum=VEC,
    row_normal=REAL[MAX_CONSTRAINTS, MAX_INPUTS],
    row_bound=REAL[MAX_CONSTRAINTS],
    qp=QP,
)

# Lanes are inputs.
SIGNAL = Layout(
    "Signal",
    tape=TAPE,
    value=BOX[1],
    offset=BOX,
    pieces=INT,
    piece=INT,
    switch=Table(REAL),  # [i, 0]: when piece i starts
    level=Table(VEC),  # [i, 0]
    history=HISTORY,
)

open_inclusion = INCLUSION.opener()
open_controller = CONTROLLER.opener()
open_history = HISTORY.opener()
open_signal = SIGNAL.opener()
open_qp = QP.opener()
