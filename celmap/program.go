package celmap

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/ext"
	"github.com/google/cel-go/interpreter"
)

const (
	costLimit = 100_000
	// interruptEvery is the number of comprehension steps between looks at the context.
	interruptEvery = 32
)

// environments holds one per list of inputs, since making one costs more than compiling in it.
var environments sync.Map

func environment(inputs []string) (*cel.Env, error) {
	env, _ := environments.LoadOrStore(strings.Join(inputs, " "), sync.OnceValues(func() (*cel.Env, error) { return newEnvironment(inputs) }))
	return env.(func() (*cel.Env, error))()
}

func newEnvironment(inputs []string) (*cel.Env, error) {
	options := []cel.EnvOption{
		cel.OptionalTypes(),
		cel.CrossTypeNumericComparisons(true),
		cel.DefaultUTCTimeZone(true),
		cel.ASTValidators(cel.ValidateRegexLiterals(), cel.ValidateDurationLiterals(), cel.ValidateTimestampLiterals()),
		ext.Strings(), ext.Sets(), ext.Lists(ext.ListsMaxRangeSize(costLimit)), ext.Encoders(), ext.Regex(), ext.Network(),
	}
	for _, name := range inputs {
		options = append(options, cel.Variable(name, cel.MapType(cel.StringType, cel.DynType)))
	}
	return cel.NewEnv(options...)
}

type program struct {
	source string
	cel    cel.Program
}

// compile builds source over inputs, each a map with string keys. If results
// is not empty, the expression must be able to give one of those types.
func compile(source string, inputs []string, results []*cel.Type) (*program, error) {
	if strings.TrimSpace(source) == "" {
		return nil, errors.New("an expression is required")
	}
	env, err := environment(inputs)
	if err != nil {
		return nil, err
	}
	ast, issues := env.Compile(source)
	if issues.Err() != nil {
		var problems []string
		for _, e := range issues.Errors() {
			problems = append(problems, fmt.Sprintf("at %d:%d: %s", e.Location.Line(), e.Location.Column()+1, e.Message))
		}
		return nil, errors.New(strings.Join(problems, "; "))
	}
	if got := ast.OutputType(); !mayGive(got, results) {
		return nil, fmt.Errorf("at 1:1: the expression gives %s, want %s", got, results[0])
	}
	prg, err := env.Program(ast, cel.CostLimit(costLimit), cel.InterruptCheckFrequency(interruptEvery), cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, err
	}
	return &program{source: strings.TrimSpace(source), cel: prg}, nil
}

// mayGive accepts dynamic types too: claims have no schema, so results are checked again when they exist.
func mayGive(got *cel.Type, results []*cel.Type) bool {
	if slices.Contains(results, cel.NullType) && got.TypeName() == types.OptionalType.TypeName() {
		got = got.Parameters()[0]
	}
	return len(results) == 0 || slices.ContainsFunc(results, got.IsAssignableType)
}

func (p *program) eval(ctx context.Context, input any) (ref.Val, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	val, _, err := p.cel.ContextEval(ctx, input)
	if cancelled, ok := errors.AsType[interpreter.EvalCancelledError](err); ok && cancelled.Cause == interpreter.CostLimitExceeded {
		return nil, fmt.Errorf("over the CEL cost limit of %d", costLimit)
	}
	return val, err
}

func (p *program) test(ctx context.Context, input any) (bool, error) {
	val, err := p.eval(ctx, input)
	if err != nil {
		return false, err
	}
	result, ok := val.(types.Bool)
	if !ok {
		return false, fmt.Errorf("want true or false, got %s", describe(toGo(val)))
	}
	return bool(result), nil
}

// Condition is a compiled expression that is true or false. It is safe for concurrent use.
type Condition struct{ program *program }

// CompileCondition compiles expression in the environment of mappings, but
// with the named inputs in scope. Each input is a map with string keys.
func CompileCondition(expression string, inputs ...string) (*Condition, error) {
	p, err := compile(expression, inputs, []*cel.Type{cel.BoolType})
	if err != nil {
		return nil, err
	}
	return &Condition{p}, nil
}

// Holds evaluates the condition with a value for each input. With an error it is false.
func (c *Condition) Holds(ctx context.Context, inputs map[string]any) (bool, error) {
	return c.program.test(ctx, inputs)
}

// String returns the expression.
func (c *Condition) String() string { return c.program.source }

// Unknown returns a value for a field that exists but cannot be known. A
// condition whose result depends on it fails with reason; unlike with an
// absent field, has() cannot turn that into a pass. Use it for one evaluation.
func Unknown(reason string) any { return types.NewErrFromString(reason) }
