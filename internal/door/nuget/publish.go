package nuget

import (
	"bytes"
	"errors"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/nuget/nupkg"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// publishing is a request with a good key.
type publishing struct {
	*handler
	w      http.ResponseWriter
	r      *http.Request
	rec    audit.Record
	policy trust.Policy
}

func (h *handler) servePublish(w http.ResponseWriter, r *http.Request, path string) *door.Problem {
	p := &publishing{handler: h, w: w, r: r, rec: audit.Record{Action: trust.Push}}
	methods := []string{http.MethodPut}
	parts := strings.Split(strings.TrimPrefix(path, PackagePath+"/"), "/")
	switch {
	case path == PackagePath || path == SymbolPath:
	case len(parts) == 2:
		methods, p.rec.Action = []string{http.MethodDelete, http.MethodPost}, trust.Unlist
	default:
		return h.Invalid(r, p.rec, door.Problemf(http.StatusNotFound, "no such route"))
	}
	if problem := door.Methods(w, r, methods...); problem != nil {
		return h.Invalid(r, p.rec, problem)
	}
	if problem := p.authenticate(); problem != nil {
		return problem
	}
	switch {
	case path == SymbolPath:
		return p.push(symbolType)
	case path == PackagePath:
		return p.push(publishType)
	case !trust.ValidPackageID(parts[0]) || !nupkg.ValidVersion(parts[1]):
		return h.Invalid(r, p.rec, door.Problemf(http.StatusBadRequest, "the package id or the version is malformed"))
	}
	return p.forward(nupkg.Identity{ID: parts[0], Version: parts[1]},
		write{resourceType: publishType, suffix: "/" + url.PathEscape(parts[0]) + "/" + url.PathEscape(parts[1])})
}

// authenticate answers 403 for a bad key, since a 401 would send the client to its password prompt.
func (p *publishing) authenticate() *door.Problem {
	secrets := p.r.Header.Values("X-NuGet-ApiKey")
	if len(secrets) == 0 {
		return p.Refused(p.w, p.r, p.rec, &authn.Error{Kind: authn.ErrNoCredential, Summary: "the X-NuGet-ApiKey header is required"})
	}
	id, key, err := p.RedeemKey(p.r.Context(), apikey.KindNuGet, strings.Join(secrets, ","))
	if err == nil {
		if p.policy, err = p.Store.Policy(p.r.Context(), key.Policy); errors.Is(err, store.ErrNotFound) {
			err = door.Rejection("the key's trust policy has been deleted")
		} else if err != nil {
			err = apikey.StoreDown(err)
		}
	}
	if err != nil {
		problem := p.Refused(p.w, p.r, p.rec, err)
		if problem.Status == http.StatusUnauthorized {
			problem.Status = http.StatusForbidden
		}
		return problem
	}
	p.rec.Identity, p.rec.Details = id, map[string]string{"policy_id": key.Policy, "nuget_user": key.Username, "method": p.r.Method}
	if !slices.Contains(p.policy.Actions, p.rec.Action) {
		return p.deny("the key's trust policy does not allow " + p.rec.Action)
	}
	return nil
}

func (p *publishing) deny(reason string) *door.Problem {
	p.Decided(p.r, p.rec, accesscontrol.Decision{Rule: "trust policy " + p.policy.ID, Reason: reason})
	return door.Problemf(http.StatusForbidden, "%s", reason)
}

func (p *publishing) forward(pkg nupkg.Identity, w write) *door.Problem {
	p.rec.Repository, p.rec.Reference = pkg.ID, pkg.Version
	if !p.policy.Permits(p.rec.Action, pkg.ID) {
		return p.deny("the key's trust policy does not cover the package " + pkg.ID)
	}
	p.Decided(p.r, p.rec, accesscontrol.Decision{Allowed: true, Rule: "trust policy " + p.policy.ID})
	if p.feed == nil {
		return p.feedFailed(p.r, errors.New("nuget.backend is not set"))
	}
	answer, err := p.feed.send(p.r, w)
	if err != nil {
		return p.feedFailed(p.r, err)
	}
	p.feed.relay(p.w, answer)
	return nil
}

// push spools the package, since a ZIP's directory is at its end, and sends the feed a new body made of the bytes that were checked.
func (p *publishing) push(resourceType string) *door.Problem {
	spool, err := os.CreateTemp("", "claimgate-*.nupkg")
	if err != nil {
		return p.Refused(p.w, p.r, p.rec, spoolFailed(err))
	}
	// Where the system allows it, a file without a name cannot outlast a crash.
	if os.Remove(spool.Name()) != nil {
		defer os.Remove(spool.Name())
	}
	defer spool.Close()

	size, err := receive(p.w, p.r, spool)
	if _, local := errors.AsType[*os.PathError](err); local {
		return p.Refused(p.w, p.r, p.rec, spoolFailed(err))
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return p.Invalid(p.r, p.rec, door.Problemf(http.StatusRequestEntityTooLarge, "the upload is larger than the limit of %d MiB", maxPackageBytes>>20))
	}
	var pkg nupkg.Identity
	if err == nil {
		pkg, err = nupkg.Inspect(spool, size)
	}
	if err == nil && !trust.ValidPackageID(pkg.ID) {
		err = errors.New("the package id is malformed")
	}
	if err != nil {
		return p.Invalid(p.r, p.rec, door.Problemf(http.StatusBadRequest, "%v", err))
	}

	// Writes to a buffer cannot fail.
	var frame bytes.Buffer
	form := multipart.NewWriter(&frame)
	_, _ = form.CreateFormFile("package", "package.nupkg")
	head := frame.Len()
	_ = form.Close()
	return p.forward(pkg, write{
		resourceType: resourceType, suffix: "/", contentType: form.FormDataContentType(), length: int64(frame.Len()) + size,
		body: io.MultiReader(bytes.NewReader(frame.Bytes()[:head]), io.NewSectionReader(spool, 0, size), bytes.NewReader(frame.Bytes()[head:])),
	})
}

func spoolFailed(err error) error {
	failure := authn.AsError(err)
	failure.Summary = "the package cannot be spooled at present"
	return failure
}
