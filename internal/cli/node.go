package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
)

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "node", Short: "Add, change, drain, replace or remove a node",
		// Runnable, so that a misspelt subcommand is an error and not a page of help.
		Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(nodeAddCommand(), nodeSetCommand(), nodeDrainCommand(), nodeReplaceCommand(), nodeRemoveCommand(),
		nodeAcceptReplicasCommand(), nodeAcceptStraysCommand(), nodeAcceptClientsCommand())
	return cmd
}

func nodeAddCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "add NAME=HOST:PORT",
		Short:   "Join an empty node, and move its share of the slots to it",
		Example: "  foreshard node add d=10.0.0.4:6379/weight=2/zone=east --wait\n  foreshard node add d=cache-d/sentinel=10.0.0.7:26379/sentinel=10.0.0.8:26379",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		node, err := operate.ParseNode(args[0])
		if err != nil {
			return err
		}
		warnOfSentinels(r, node)
		return r.start(api.Request{Node: args[0]}, control.Moved, "The node has joined. Its slots are all in other moves, so none moves to it yet.", "nodes")
	}).waitable().Command
}

func nodeSetCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:   "set NAME ATTRIBUTE=VALUE ...",
		Short: "Change a node's weight, zone, rack, requests, cpu, memory, network or draining",
		Long: `Changes a node's weight, zone, rack or draining, or one of its capacities: requests in accesses per
second, cpu in cores, memory in bytes (12gb), and network in bytes per second (120mb) or in bits
(10gbit), in and out together. A capacity of 0 takes it back.`,
		Example: "  foreshard node set a requests=80000 memory=12gb network=10gbit",
		Args:    cobra.MinimumNArgs(2),
	}, func(r *remote, args []string) error {
		return r.act(api.Request{Attributes: args[1:]}, "The node is changed.", "nodes", args[0], "set")
	}).Command
}

func nodeDrainCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "drain NAME",
		Short:   "Move every slot off a node, and give it no more",
		Example: "  foreshard node drain c --wait",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		return r.start(api.Request{}, control.Moved, "The node has no slots, and can be removed.", "nodes", args[0], "drain")
	}).waitable().Command
}

func nodeReplaceCommand() *cobra.Command {
	var request api.Request
	r := newRemote(&cobra.Command{
		Use:   "replace NAME=HOST:PORT",
		Short: "Point a node's name at a replica that has been promoted in its place, or at a Sentinel service",
		Long: `Points a node's name at a replica that has been promoted in its place. Given as
NAME=SERVICE/sentinel=HOST:PORT, the node follows that service's failovers from now on. Given an address again, it no longer does.`,
		Example: "  foreshard node replace b=10.0.0.12:6379\n  foreshard node replace b=cache-b/sentinel=10.0.0.7:26379/sentinel=10.0.0.8:26379",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		node, err := operate.ParseNode(args[0])
		if err != nil {
			return err
		}
		if !node.Sentinel.IsZero() {
			warnOfSentinels(r, node)
			request.Node = args[0]
			return r.act(request, fmt.Sprintf("Node %s follows service %s.", node.Name, node.Sentinel.Service), "nodes", node.Name, "replace")
		}
		request.Addr = node.Addr
		return r.act(request, fmt.Sprintf("Node %s is at %s.", node.Name, node.Addr), "nodes", node.Name, "replace")
	})
	r.Flags().BoolVar(&request.Force, "force", false, "use a server that does not show that it was the node's replica, such as an empty one")
	return r.Command
}

func nodeAcceptReplicasCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:   "accept-replicas NAME",
		Short: "Stop moves from waiting for a node's replicas that are gone or out of reach",
		Long: `Forgets the node's replicas that are not connected to it now, and takes your word that those which
Foreshard cannot reach have the node's release and modules. In a cluster, use CLUSTER FORGET.`,
		Example: "  foreshard node accept-replicas b",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		return r.act(api.Request{}, "Moves now wait only for the replicas that are connected.", "nodes", args[0], "accept-replicas")
	}).Command
}

func nodeAcceptStraysCommand() *cobra.Command {
	return nodeAcceptCommand(&cobra.Command{
		Use:   "accept-strays NAME ...",
		Short: "Let slots move from nodes that have keys in other nodes' slots",
		Long: `Takes your word, for good, that no script uses the keys which these nodes have in slots that they do
not own, such as a monitor's. See them with foreshard audit first. Like that, it connects to the nodes itself.`,
		Example: "  foreshard node accept-strays a b c",
		Args:    cobra.MinimumNArgs(1),
	}, operate.AcceptStrays, "Stray keys no longer stop moves from %s.\n")
}

func nodeAcceptClientsCommand() *cobra.Command {
	return nodeAcceptCommand(&cobra.Command{
		Use:   "accept-clients [IP|NAME ...]",
		Short: "Let slots move while these clients use the nodes directly",
		Long: `Takes your word that the clients from these IP addresses, or with these CLIENT SETNAME names, need
none of the fleet's keys, as with a monitor that writes one of its own. The list replaces the last, and
may be empty. It connects to the nodes itself, so repeat it after a node has joined.`,
		Example: "  foreshard node accept-clients 10.0.0.9 healthcheck",
	}, operate.AcceptClients, "Moves wait for every direct client but these: %s.\n")
}

// nodeAcceptCommand completes a command that records an operator's word on the nodes themselves.
func nodeAcceptCommand(cmd *cobra.Command, accept func(context.Context, store.Dialer, *control.State, []string) error, done string) *cobra.Command {
	var login redisstore.Config
	r := newRemote(cmd, func(r *remote, names []string) error {
		dialer, err := login.Dialer()
		if err != nil {
			return err
		}
		state, err := r.Control(r.Context())
		if err != nil {
			return err
		}
		store.UseDatabase(dialer, state.NodeDatabase)
		if err := accept(r.Context(), dialer, state, names); err != nil {
			return err
		}
		return r.print(api.Result{}, func(w io.Writer) {
			fmt.Fprintf(w, done, cmp.Or(strings.Join(names, ", "), "none"))
		})
	})
	login.Flags(r.Flags())
	return r.Command
}

func nodeRemoveCommand() *cobra.Command {
	var yes bool
	r := newRemote(&cobra.Command{
		Use:     "remove NAME",
		Short:   "Take out a drained node, or a dead one together with its keys",
		Example: "  foreshard node remove c",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		var removal operate.Removal
		if err := r.Post(r.Context(), api.Request{}, &removal, "nodes", args[0], "remove"); err != nil {
			return err
		}
		if !removal.Removed {
			writeLoss(r.ErrOrStderr(), removal)
			if !yes && !confirmed(r.Command, "Type the node's name to lose them: ", args[0]) {
				return errors.New("not confirmed, so nothing was removed; --yes confirms without asking")
			}
			if err := r.Post(r.Context(), api.Request{Lose: removal.Lost}, &removal, "nodes", args[0], "remove"); err != nil {
				return err
			}
		}
		if !removal.Removed {
			return errors.New("the node's slots have changed meanwhile, so nothing was removed: run the command again")
		}
		for _, node := range removal.Unchecked {
			fmt.Fprintf(r.ErrOrStderr(), "Warning: there was no time to search all of node %s for stale keys, so old values may show in the slots that it has taken.\n", plain(node))
		}
		return r.print(removal, func(w io.Writer) { fmt.Fprintf(w, "Node %s is removed.\n", removal.Node) })
	})
	r.Flags().BoolVar(&yes, "yes", false, "do not ask before losing a dead node's keys")
	return r.Command
}

func writeLoss(w io.Writer, removal operate.Removal) {
	fmt.Fprintf(w, "Node %s does not answer. Removing it loses every key in its %d slots: about %d keys, going by the other nodes.\n",
		removal.Node, removal.Lost.Len(), removal.Keys)
	for _, newOwner := range removal.NewOwners {
		fmt.Fprintf(w, "  %d slots would begin empty on %s\n", newOwner.Slots.Len(), newOwner.To)
	}
	for _, move := range removal.Salvageable {
		fmt.Fprintf(w, "Move %[1]s still has a copy of some of them, which `foreshard rollback --force %[1]s` saves.\n", move)
	}
	fmt.Fprintln(w, "If the node has a replica, promote that and use `foreshard node replace` instead.")
}

// confirmed asks a question, and reports whether the answer is the expected one.
func confirmed(cmd *cobra.Command, question, expected string) bool {
	fmt.Fprint(cmd.ErrOrStderr(), question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(io.LimitReader(cmd.InOrStdin(), 1024)).ReadString('\n')
		answer <- line
	}()
	select {
	case line := <-answer:
		return strings.TrimSpace(line) == expected
	case <-cmd.Context().Done():
		return false
	}
}
