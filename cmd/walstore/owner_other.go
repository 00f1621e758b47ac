//go:build !unix

package main

func requireOwner(string) error { return nil }
