package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/audit/logging"
	"github.com/claimgate/claimgate/internal/cli/client"
	"github.com/claimgate/claimgate/internal/state/history"
)

// historyFilters maps each flag to its key in the admin API.
var historyFilters = []struct{ flag, key, usage string }{
	{"since", "since", "only from this age or time on, such as 90m, 7d or 2026-03-04T10:00:00Z"},
	{"until", "until", "only before this age or time"},
	{"outcome", "outcome", "only allowed, denied, rejected, invalid, limited or unavailable"},
	{"username", "username", "only this identity's"},
	{"repository", "repository", "only this repository's or package's"},
	{"door", "door", "only this door's"},
	{"search", "q", "only with this text in the request id, username, subject, action, repository, reference, address or key id"},
}

func historyCommand() *cobra.Command {
	const pageSize = 1000
	var limit int
	query := url.Values{}
	cmd := adminCommand(&cobra.Command{
		Use: "history", Short: "Print recorded decisions as JSON lines, newest first",
		Example: `  claimgate history --since 1h --outcome denied
  claimgate history --since 7d | claimgate replay new.yaml --decisions -`,
		Args: cobra.MatchAll(cobra.NoArgs, func(cmd *cobra.Command, _ []string) error {
			for _, filter := range historyFilters {
				if flag := cmd.Flag(filter.flag); flag.Changed && flag.Value.String() == "" {
					return fmt.Errorf("--%s: the value is empty", filter.flag)
				} else if flag.Changed {
					query.Set(filter.key, flag.Value.String())
				}
			}
			if limit < 0 {
				return errors.New("--limit: must not be negative")
			}
			query.Set("limit", strconv.Itoa(min(cmp.Or(limit, pageSize), pageSize)))
			_, err := history.ParseFilter(query)
			return err
		}),
	}, func(cmd *cobra.Command, admin client.Admin, _ []string) error {
		return failed(printRecords(cmd.OutOrStdout(), client.Pages[json.RawMessage](cmd.Context(), admin, "decisions?"+query.Encode()), limit))
	})
	for _, filter := range historyFilters {
		cmd.Flags().String(filter.flag, "", filter.usage)
	}
	cmd.Flags().IntVar(&limit, "limit", 0, "the most records to print (default all)")
	var outcomes []string
	for _, outcome := range audit.Outcomes {
		outcomes = append(outcomes, string(outcome))
	}
	choices(cmd, "outcome", outcomes...)
	return cmd
}

func printRecords(w io.Writer, records iter.Seq2[json.RawMessage, error], limit int) error {
	out, printed := bufio.NewWriter(w), 0
	for record, err := range records {
		if err == nil {
			_, err = out.Write(logging.Clean(append(record, '\n')))
		}
		if err != nil {
			return cmp.Or(out.Flush(), err)
		}
		if printed++; printed == limit {
			break
		}
	}
	return out.Flush()
}
