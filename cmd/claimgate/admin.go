package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/claimgate/claimgate/internal/cli/client"
	"github.com/claimgate/claimgate/internal/cli/terminal"
	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/config/textfile"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// adminCommand gives cmd the flags for reaching the admin API, and runs it with a client.
func adminCommand(cmd *cobra.Command, run func(*cobra.Command, client.Admin, []string) error) *cobra.Command {
	var server, tokenFile, caFile string
	cmd.Flags().StringVar(&server, "server", cmp.Or(os.Getenv("CLAIMGATE_SERVER"), "http://127.0.0.1:8080"), "claimgate's URL ($CLAIMGATE_SERVER)")
	cmd.Flags().StringVar(&tokenFile, "token-file", "", "file with the admin token, or - for standard input (default the value of $CLAIMGATE_ADMIN_TOKEN)")
	caFlag(cmd, &caFile)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var admin client.Admin
		var errs [4]error
		secret := []byte(os.Getenv("CLAIMGATE_ADMIN_TOKEN"))
		if tokenFile != "" {
			secret, errs[0] = textfile.Input(tokenFile, cmd.InOrStdin(), textfile.MiB)
		}
		var err error
		if admin.Secret, err = textfile.OneLine(string(secret)); err != nil && errs[0] == nil {
			errs[1] = fmt.Errorf("the admin token, from --token-file or $CLAIMGATE_ADMIN_TOKEN: %w", err)
		}
		admin.Server, errs[2] = client.ParseServer(server)
		admin.Client, errs[3] = client.New(caFile)
		if err := errors.Join(errs[:]...); err != nil {
			return err
		}
		return run(cmd, admin, args)
	}
	return cmd
}

func trustCommand() *cobra.Command {
	var username string
	list := listCommand("List trust policies", "ID USER PROVIDER REPOSITORY REF WORKFLOW PACKAGES ACTIONS",
		func(cmd *cobra.Command, admin client.Admin) ([]trust.Policy, error) {
			return admin.Policies(cmd.Context(), username)
		},
		func(p trust.Policy) []string {
			return []string{p.ID, p.Username, p.Provider, p.Owner + "/" + p.Repository, p.Branch + p.Tag, p.Workflow, strings.Join(p.Packages, ","), strings.Join(p.Actions, ",")}
		})
	list.Flags().StringVar(&username, "username", "", "only this user's")
	remove := adminCommand(&cobra.Command{Use: "delete ID", Short: "Delete a trust policy, which ends its keys", Args: arguments(1, 1)},
		func(cmd *cobra.Command, admin client.Admin, args []string) error {
			return failed(admin.DeletePolicy(cmd.Context(), args[0]))
		})
	return parent("trust", "Manage the trust policies for NuGet publishing", addPolicyCommand(), list, remove)
}

func addPolicyCommand() *cobra.Command {
	var p trust.Policy
	var file string
	cmd := adminCommand(&cobra.Command{
		Use: "add", Short: "Add a trust policy, from flags or a file, and print it", Args: cobra.NoArgs,
		Example: `  claimgate trust add --username acme-release --owner acme --owner-id 1001 --repository widget --repository-id 2002 \
    --workflow release.yml --branch main --package 'Acme.*'`,
	}, func(cmd *cobra.Command, admin client.Admin, _ []string) error {
		if file != "" {
			data, err := textfile.Input(file, cmd.InOrStdin(), textfile.MiB)
			if err != nil {
				return err
			}
			root, err := document.Parse(file, data)
			if err != nil {
				return err
			}
			decoder := document.Decoder{File: file}
			if decoder.Decode(root, &p); len(decoder.Errors) > 0 {
				return errors.Join(decoder.Errors...)
			}
		}
		stored, err := admin.AddPolicy(cmd.Context(), p)
		if err == nil {
			err = terminal.WriteJSON(cmd.OutOrStdout(), stored)
		}
		return failed(err)
	})
	f := cmd.Flags()
	f.StringVar(&file, "file", "", "the policy as JSON or YAML, or - for standard input; its fields win over flags")
	f.StringVar(&p.Username, "username", "", "the user who gets the keys")
	f.StringVar(&p.Provider, "provider", "github", "github or gitlab")
	f.StringVar(&p.Issuer, "issuer", "", "a configured issuer (default the provider's public one)")
	f.StringVar(&p.Owner, "owner", "", "the repository's owner or namespace")
	f.StringVar(&p.OwnerID, "owner-id", "", "the owner's numeric id")
	f.StringVar(&p.Repository, "repository", "", "the repository's name")
	f.StringVar(&p.RepositoryID, "repository-id", "", "the repository's numeric id")
	f.StringVar(&p.Branch, "branch", "", "only this branch; * is a wildcard")
	f.StringVar(&p.Tag, "tag", "", "only this tag; * is a wildcard")
	f.StringVar(&p.Environment, "environment", "", "only this environment")
	f.StringVar(&p.Workflow, "workflow", "", "only this workflow file of the repository")
	f.StringVar(&p.ReusableWorkflow, "reusable-workflow", "", "only a job of this called workflow, OWNER/REPO/PATH[@REF]")
	f.StringSliceVar(&p.AllowEvents, "allow-event", nil, "opt in to pull_request_target or workflow_run")
	f.StringVar(&p.Condition, "condition", "", "a CEL expression over claims and vars")
	f.StringSliceVar(&p.Packages, "package", nil, "package ids; * is a wildcard")
	f.StringSliceVar(&p.Actions, "action", nil, "push, unlist or both (default push)")
	choices(cmd, "provider", "github", "gitlab")
	return cmd
}

func keysCommand() *cobra.Command {
	list := listCommand("List live keys", "ID KIND USER POLICY EXPIRES SCOPE",
		func(cmd *cobra.Command, admin client.Admin) ([]store.Key, error) {
			return admin.Keys(cmd.Context(), client.Holder{})
		},
		func(k store.Key) []string {
			return []string{k.ID, k.Kind, k.Username, k.Policy, k.Expires.Format(time.RFC3339), k.Scope}
		})
	revoke := adminCommand(&cobra.Command{Use: "revoke ID", Short: "End a key", Args: arguments(1, 1)},
		func(cmd *cobra.Command, admin client.Admin, args []string) error {
			if apikey.Is(args[0]) {
				return errors.New("that is a key, which does not belong in an argument or a URL; give its id from keys list")
			}
			return failed(admin.Revoke(cmd.Context(), args[0]))
		})
	return parent("keys", "List and revoke API keys", list, revoke)
}

func listCommand[T any](short, header string, fetch func(*cobra.Command, client.Admin) ([]T, error), row func(T) []string) *cobra.Command {
	var asJSON bool
	cmd := adminCommand(&cobra.Command{Use: "list", Short: short, Args: cobra.NoArgs}, func(cmd *cobra.Command, admin client.Admin, _ []string) error {
		items, err := fetch(cmd, admin)
		switch {
		case err != nil:
			return failed(err)
		case asJSON:
			return failed(terminal.WriteJSON(cmd.OutOrStdout(), items))
		}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		writeRow(table, strings.Fields(header))
		for _, item := range items {
			writeRow(table, row(item))
		}
		return failed(table.Flush())
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, with every field")
	return cmd
}

func writeRow(w io.Writer, cells []string) {
	for i, cell := range cells {
		cells[i] = cmp.Or(terminal.Safe(cell), "-")
	}
	fmt.Fprintln(w, strings.Join(cells, "\t"))
}
