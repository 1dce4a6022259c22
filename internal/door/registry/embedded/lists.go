package embedded

import (
	"context"
	"encoding/json"
	"math"
	"net/http"
	"net/url"
	"strconv"

	"github.com/claimgate/claimgate/accesscontrol"
)

// maxPage is the largest page of tags, repositories or referrers.
const maxPage = 1000

// pageSize returns the parameter n, or fallback without one.
func pageSize(query url.Values, fallback int) (int, error) {
	if query.Get("n") == "" {
		return fallback, nil
	}
	size, err := strconv.Atoi(query.Get("n"))
	if err != nil || size < 0 {
		return 0, refuse(http.StatusBadRequest, "PAGINATION_NUMBER_INVALID", "n must be a whole number, zero or more")
	}
	return min(size, maxPage), nil
}

// cutPage returns the first size of names, and links to the next page if there are more.
func (c *call) cutPage(names []string, size int) []string {
	if len(names) <= size {
		return names
	}
	if size > 0 {
		c.linkNext(url.Values{"last": {names[size-1]}, "n": {strconv.Itoa(size)}})
	}
	return names[:size]
}

func (c *call) linkNext(query url.Values) {
	c.w.Header().Set("Link", "<"+c.r.URL.Path+"?"+query.Encode()+`>; rel="next"`)
}

func (c *call) sendJSON(mediaType string, body any) {
	c.w.Header().Set("Content-Type", mediaType)
	_ = json.NewEncoder(c.w).Encode(body) // a failed write means that the caller has gone
}

func (c *call) listTags(ctx context.Context) error {
	query := c.r.URL.Query()
	size, err := pageSize(query, math.MaxInt-1) // a client that does not page gets all
	if err != nil {
		return err
	}
	tags, err := c.volume.Tags(ctx, c.repository, query.Get("last"), size+1)
	if err == nil && len(tags) == 0 {
		_, err = c.volume.Stat(ctx, c.repository.Manifests())
	}
	if err != nil {
		return orUnknown(err, refuse(http.StatusNotFound, "NAME_UNKNOWN", "repository name not known to registry"))
	}
	c.sendJSON("application/json", struct {
		Name string   `json:"name"`
		Tags []string `json:"tags"`
	}{string(c.repository), c.cutPage(tags, size)})
	return nil
}

func (c *call) listRepositories(ctx context.Context) error {
	query := c.r.URL.Query()
	size, err := pageSize(query, maxPage)
	if err != nil {
		return err
	}
	last := query.Get("last")
	if last != "" && !accesscontrol.ValidRepository(last) {
		return refuse(http.StatusBadRequest, "NAME_INVALID", "last must be a repository name")
	}
	names, err := c.volume.Repositories(ctx, last, size+1)
	if err == nil {
		c.sendJSON("application/json", map[string][]string{"repositories": c.cutPage(names, size)})
	}
	return err
}
