package client_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/claimgate/claimgate/internal/cli/client"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func TestPagesOutlastThePlatformsToken(t *testing.T) {
	signer, dir := NewECKey(), t.TempDir()
	var current string
	rotate := func(page string) {
		current = signer.Sign("", map[string]any{"aud": "admin", "jti": page})
		t.Setenv("CLAIMGATE_TOKEN_FILE", Write(t, dir, "token", current))
	}
	rotate("first")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path != "/admin/list" || r.Header.Get("Authorization") != "Bearer "+current:
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.RawQuery == "q=x":
			w.Header().Set("Link", `</elsewhere?after=2&q=x>; rel="next"`)
			fmt.Fprint(w, "[1, 2]")
		case r.URL.RawQuery == "after=2&q=x":
			fmt.Fprint(w, "[3]")
		}
	}))
	defer server.Close()

	admin := client.Admin{Client: Must(client.New("")), Server: Must(client.ParseServer(server.URL)), Audience: "admin"}
	OK(t, admin.Renew(t.Context()))
	var items []int
	for item, err := range client.Pages[int](t.Context(), admin, "list?q=x") {
		OK(t, err)
		items = append(items, item)
		rotate(fmt.Sprint(item))
	}
	Equal(t, "items", items, []int{1, 2, 3})
}
