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

// Unknown stands for a value that is not given.
var Unknown = celmap.Unknown("it is not given")

// Request returns req with the given fields, and all others unknown.
func Request(given map[string]any) map[string]any {
	req := map[string]any{}
	for _, field := range RequestFields {
		req[field] = Unknown
	}
	maps.Copy(req, given)
	return req
}

// Verdict judges a condition by the given fields of req. With nil vars, those are not given either.
func (j *Judge) Verdict(ctx context.Context, expression string, given, vars map[string]any) Verdict {
	inputs := map[string]any{"req": Request(given), "vars": vars}
	if vars == nil {
		inputs["vars"] = Unknown
	}
	return j.Over(ctx, expression, inputs)
}

// Over judges a policy's condition or a door's rule by its inputs: req, vars, claims, user and request.
func (j *Judge) Over(ctx context.Context, expression string, inputs map[string]any) Verdict {
	condition := j.compiled[expression]
	if condition == nil {
		var err error
		if condition, err = celmap.CompileCondition(expression, "req", "vars", "claims", "user", "request"); err != nil {
			return Never
		}
		// A program is large, and expressions that are all different gain nothing from being kept.
		if j.compiled == nil || len(j.compiled) == 1000 {
			j.compiled = map[string]*celmap.Condition{}
		}
		j.compiled[expression] = condition
	}
	switch holds, err := condition.Holds(ctx, inputs); {
	case holds:
		return Always
	case errors.Is(err, celmap.ErrUnknown):
		return Depends
	}
	return Never
}
