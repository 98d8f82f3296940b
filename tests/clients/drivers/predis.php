<?php

// Predis 1.1 predates PHP 8.2's deprecations.
error_reporting(E_ALL & ~E_DEPRECATED);
require 'Predis/autoload.php';

function distinct(callable $read): array
{
    return array_values(array_unique(array_map($read, range(1, (int) getenv('READS'))), SORT_REGULAR));
}

$client = new Predis\Client(['port' => (int) getenv('PORT'), 'password' => getenv('PASSWORD') ?: null]);
$seen = [];

$client->set('greeting', 'héllo');
$client->hmset('user', ['name' => 'Ada', 'role' => 'admin']);
$client->set('{bank}:a', 100);
$seen['strings'] = distinct(fn () => $client->get('greeting'));
$seen['hashes'] = distinct(fn () => $client->hgetall('user'));
$seen['mget'] = $client->mget(['greeting', 'absent', '{bank}:a']);

[, $first, , $second] = $client->pipeline()->incr('visits')->get('visits')->incr('visits')->get('visits')->execute();
$seen['pipeline'] = [$first, $second];

$seen['transaction'] = $client->transaction(['cas' => true, 'watch' => '{bank}:a'], function ($transaction) {
    $amount = $transaction->get('{bank}:a') - 70;
    $transaction->multi();
    $transaction->decrby('{bank}:a', $amount);
    $transaction->incrby('{bank}:b', $amount);
});
$seen['after_transaction'] = $client->get('{bank}:a');

$deposit = $client->script('load', "return redis.call('INCRBY', KEYS[1], ARGV[1])");
$seen['script'] = $client->evalsha($deposit, 1, '{bank}:a', 5);
$seen['after_script'] = $client->get('{bank}:a');

$seen['popped'] = $client->blpop(['jobs'], 0)[1];
$seen['after_pop'] = $client->get('greeting');

// The same connection subscribes, unsubscribes and then reads again.
$subscription = $client->pubSubLoop(['subscribe' => 'news']);
foreach ($subscription as $event) {
    if ($event->kind === 'message') {
        $seen['message'] = $event->payload;
        $subscription->unsubscribe();
    }
}
$seen['after_message'] = $client->get('greeting');

echo json_encode($seen);
