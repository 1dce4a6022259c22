// Package partial judges a policy's conditions when only some of a request is given.
package partial

import (
	"context"
	"errors"
	"maps"
	"strings"

	"github.com/claimgate/claimgate/celmap"
)

// RequestFields lists what a condition finds in req.
var RequestFields = strings.Fields("time method userAgent action repository reference referenceType tag digest user auth client tls claims")

// Verdict is what can be said of a condition. A greater one grants more.
type Verdict int

// The verdicts.
const (
	Never Verdict = iota
	Depends
	Always
)

// Judge compiles each expression once. The zero Judge is ready, and is for one goroutine.
type Judge struct{ compiled map[string]*celmap.Condition }

// Verdict judges a condition by the given fields of req. With nil vars, those are not given either.
func (j *Judge) Verdict(ctx context.Context, expression string, given, vars map[string]any) Verdict {
	condition := j.compiled[expression]
	if condition == nil {
		var err error
		if condition, err = celmap.CompileCondition(expression, "req", "vars"); err != nil {
			return Never
		}
		// A program is large, and expressions that are all different gain nothing from being kept.
		if j.compiled == nil || len(j.compiled) == 1000 {
			j.compiled = map[string]*celmap.Condition{}
		}
		j.compiled[expression] = condition
	}
	unknown := celmap.Unknown("it is not given")
	req := map[string]any{}
	for _, field := range RequestFields {
		req[field] = unknown
	}
	maps.Copy(req, given)
	inputs := map[string]any{"req": req, "vars": vars}
	if vars == nil {
		inputs["vars"] = unknown
	}
	switch holds, err := condition.Holds(ctx, inputs); {
	case holds:
		return Always
	case errors.Is(err, celmap.ErrUnknown):
		return Depends
	}
	return Never
}
