from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ClientMessage(_message.Message):
    __slots__ = ("join", "ready", "update", "telemetry")
    JOIN_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    UPDATE_FIELD_NUMBER: _ClassVar[int]
    TELEMETRY_FIELD_NUMBER: _ClassVar[int]
    join: Join
    ready: Ready
    update: Update
    telemetry: Telemetry
    def __init__(self, join: _Optional[_Union[Join, _Mapping]] = ..., ready: _Optional[_Union[Ready, _Mapping]] = ..., update: _Optional[_Union[Update, _Mapping]] = ..., telemetry: _Optional[_Union[Telemetry, _Mapping]] = ...) -> None: ...

class ServerMessage(_message.Message):
    __slots__ = ("welcome", "plan", "broadcast", "finish", "set_mode")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    BROADCAST_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    SET_MODE_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    plan: Plan
    broadcast: Broadcast
    finish: Finish
    set_mode: SetMode
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., plan: _Optional[_Union[Plan, _Mapping]] = ..., broadcast: _Optional[_Union[Broadcast, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ..., set_mode: _Optional[_Union[SetMode, _Mapping]] = ...) -> None: ...

class Join(_message.Message):
    __slots__ = ("name", "protocol", "states", "inputs", "token", "instance", "period", "lags", "standing", "obeys")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    STATES_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    PERIOD_FIELD_NUMBER: _ClassVar[int]
    LAGS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    OBEYS_FIELD_NUMBER: _ClassVar[int]
    name: str
    protocol: int
    states: int
    inputs: int
    token: bytes
    instance: bytes
    period: float
    lags: int
    standing: bool
    obeys: bool
    def __init__(self, name: _Optional[str] = ..., protocol: _Optional[int] = ..., states: _Optional[int] = ..., inputs: _Optional[int] = ..., token: _Optional[bytes] = ..., instance: _Optional[bytes] = ..., period: _Optional[float] = ..., lags: _Optional[int] = ..., standing: bool = ..., obeys: bool = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("run", "policy", "stage_ends", "state_bound", "gain_bound", "lags", "standing", "mode")
    RUN_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    STAGE_ENDS_FIELD_NUMBER: _ClassVar[int]
    STATE_BOUND_FIELD_NUMBER: _ClassVar[int]
    GAIN_BOUND_FIELD_NUMBER: _ClassVar[int]
    LAGS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    run: str
    policy: str
    stage_ends: _containers.RepeatedScalarFieldContainer[int]
    state_bound: float
    gain_bound: float
    lags: int
    standing: bool
    mode: str
    def __init__(self, run: _Optional[str] = ..., policy: _Optional[str] = ..., stage_ends: _Optional[_Iterable[int]] = ..., state_bound: _Optional[float] = ..., gain_bound: _Optional[float] = ..., lags: _Optional[int] = ..., standing: bool = ..., mode: _Optional[str] = ...) -> None: ...

class SetMode(_message.Message):
    __slots__ = ("mode",)
    MODE_FIELD_NUMBER: _ClassVar[int]
    mode: str
    def __init__(self, mode: _Optional[str] = ...) -> None: ...

class Clusters(_message.Message):
    __slots__ = ("models", "members", "uncertainty", "spread", "noise", "directions", "residual")
    MODELS_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_FIELD_NUMBER: _ClassVar[int]
    SPREAD_FIELD_NUMBER: _ClassVar[int]
    NOISE_FIELD_NUMBER: _ClassVar[int]
    DIRECTIONS_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    models: bytes
    members: _containers.RepeatedScalarFieldContainer[int]
    uncertainty: bytes
    spread: bytes
    noise: bytes
    directions: bytes
    residual: bytes
    def __init__(self, models: _Optional[bytes] = ..., members: _Optional[_Iterable[int]] = ..., uncertainty: _Optional[bytes] = ..., spread: _Optional[bytes] = ..., noise: _Optional[bytes] = ..., directions: _Optional[bytes] = ..., residual: _Optional[bytes] = ...) -> None: ...

class Plan(_message.Message):
    __slots__ = ("stage", "clusters", "cluster", "exploration")
    STAGE_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_FIELD_NUMBER: _ClassVar[int]
    EXPLORATION_FIELD_NUMBER: _ClassVar[int]
    stage: int
    clusters: Clusters
    cluster: int
    exploration: float
    def __init__(self, stage: _Optional[int] = ..., clusters: _Optional[_Union[Clusters, _Mapping]] = ..., cluster: _Optional[int] = ..., exploration: _Optional[float] = ...) -> None: ...

class Finish(_message.Message):
    __slots__ = ("clusters", "cluster")
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_FIELD_NUMBER: _ClassVar[int]
    clusters: Clusters
    cluster: int
    def __init__(self, clusters: _Optional[_Union[Clusters, _Mapping]] = ..., cluster: _Optional[int] = ...) -> None: ...

class Ready(_message.Message):
    __slots__ = ("stage",)
    STAGE_FIELD_NUMBER: _ClassVar[int]
    stage: int
    def __init__(self, stage: _Optional[int] = ...) -> None: ...

class Broadcast(_message.Message):
    __slots__ = ("stage", "round", "models")
    STAGE_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    MODELS_FIELD_NUMBER: _ClassVar[int]
    stage: int
    round: int
    models: bytes
    def __init__(self, stage: _Optional[int] = ..., round: _Optional[int] = ..., models: _Optional[bytes] = ...) -> None: ...

class Update(_message.Message):
    __slots__ = ("stage", "round", "samples", "residuals", "gradient", "gram", "noise", "abstains")
    STAGE_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    SAMPLES_FIELD_NUMBER: _ClassVar[int]
    RESIDUALS_FIELD_NUMBER: _ClassVar[int]
    GRADIENT_FIELD_NUMBER: _ClassVar[int]
    GRAM_FIELD_NUMBER: _ClassVar[int]
    NOISE_FIELD_NUMBER: _ClassVar[int]
    ABSTAINS_FIELD_NUMBER: _ClassVar[int]
    stage: int
    round: int
    samples: int
    residuals: bytes
    gradient: bytes
    gram: bytes
    noise: bytes
    abstains: bool
    def __init__(self, stage: _Optional[int] = ..., round: _Optional[int] = ..., samples: _Optional[int] = ..., residuals: _Optional[bytes] = ..., gradient: _Optional[bytes] = ..., gram: _Optional[bytes] = ..., noise: _Optional[bytes] = ..., abstains: bool = ...) -> None: ...

class Telemetry(_message.Message):
    __slots__ = ("stage", "fallbacks", "model", "gain", "regret", "plain_regret", "cost_ratio", "honest", "true_cluster", "true_model", "condition", "attack", "mode")
    STAGE_FIELD_NUMBER: _ClassVar[int]
    FALLBACKS_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    GAIN_FIELD_NUMBER: _ClassVar[int]
    REGRET_FIELD_NUMBER: _ClassVar[int]
    PLAIN_REGRET_FIELD_NUMBER: _ClassVar[int]
    COST_RATIO_FIELD_NUMBER: _ClassVar[int]
    HONEST_FIELD_NUMBER: _ClassVar[int]
    TRUE_CLUSTER_FIELD_NUMBER: _ClassVar[int]
    TRUE_MODEL_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    ATTACK_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    stage: int
    fallbacks: int
    model: bytes
    gain: bytes
    regret: float
    plain_regret: float
    cost_ratio: float
    honest: bool
    true_cluster: int
    true_model: bytes
    condition: Condition
    attack: str
    mode: str
    def __init__(self, stage: _Optional[int] = ..., fallbacks: _Optional[int] = ..., model: _Optional[bytes] = ..., gain: _Optional[bytes] = ..., regret: _Optional[float] = ..., plain_regret: _Optional[float] = ..., cost_ratio: _Optional[float] = ..., honest: bool = ..., true_cluster: _Optional[int] = ..., true_model: _Optional[bytes] = ..., condition: _Optional[_Union[Condition, _Mapping]] = ..., attack: _Optional[str] = ..., mode: _Optional[str] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("activity", "troubles", "cost", "k0_cost", "lags", "changes")
    ACTIVITY_FIELD_NUMBER: _ClassVar[int]
    TROUBLES_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    K0_COST_FIELD_NUMBER: _ClassVar[int]
    LAGS_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    activity: str
    troubles: _containers.RepeatedScalarFieldContainer[str]
    cost: float
    k0_cost: float
    lags: int
    changes: int
    def __init__(self, activity: _Optional[str] = ..., troubles: _Optional[_Iterable[str]] = ..., cost: _Optional[float] = ..., k0_cost: _Optional[float] = ..., lags: _Optional[int] = ..., changes: _Optional[int] = ...) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusReply(_message.Message):
    __slots__ = ("phase", "epoch", "epochs", "stage", "round", "expected", "members", "rejected")
    class RejectedEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    PHASE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    EPOCHS_FIELD_NUMBER: _ClassVar[int]
    STAGE_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    REJECTED_FIELD_NUMBER: _ClassVar[int]
    phase: str
    epoch: int
    epochs: int
    stage: int
    round: int
    expected: int
    members: _containers.RepeatedCompositeFieldContainer[Member]
    rejected: _containers.ScalarMap[str, int]
    def __init__(self, phase: _Optional[str] = ..., epoch: _Optional[int] = ..., epochs: _Optional[int] = ..., stage: _Optional[int] = ..., round: _Optional[int] = ..., expected: _Optional[int] = ..., members: _Optional[_Iterable[_Union[Member, _Mapping]]] = ..., rejected: _Optional[_Mapping[str, int]] = ...) -> None: ...

class Member(_message.Message):
    __slots__ = ("name", "connected", "cluster", "suspicion", "rejected", "silence", "troubles", "mode", "ordered_mode")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CONNECTED_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_FIELD_NUMBER: _ClassVar[int]
    SUSPICION_FIELD_NUMBER: _ClassVar[int]
    REJECTED_FIELD_NUMBER: _ClassVar[int]
    SILENCE_FIELD_NUMBER: _ClassVar[int]
    TROUBLES_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    ORDERED_MODE_FIELD_NUMBER: _ClassVar[int]
    name: str
    connected: bool
    cluster: int
    suspicion: float
    rejected: int
    silence: float
    troubles: _containers.RepeatedScalarFieldContainer[str]
    mode: str
    ordered_mode: str
    def __init__(self, name: _Optional[str] = ..., connected: bool = ..., cluster: _Optional[int] = ..., suspicion: _Optional[float] = ..., rejected: _Optional[int] = ..., silence: _Optional[float] = ..., troubles: _Optional[_Iterable[str]] = ..., mode: _Optional[str] = ..., ordered_mode: _Optional[str] = ...) -> None: ...
