<?php

function connect(): Redis
{
    $client = new Redis();
    $client->connect('127.0.0.1', (int) getenv('PORT'));
    if (getenv('PASSWORD')) {
        $client->auth(getenv('PASSWORD'));
    }
    return $client;
}

function distinct(callable $read): array
{
    return array_values(array_unique(array_map($read, range(1, (int) getenv('READS'))), SORT_REGULAR));
}

$client = connect();
$seen = [];

$client->set('greeting', 'héllo');
$client->hMSet('user', ['name' => 'Ada', 'role' => 'admin']);
$client->set('{bank}:a', 100);
$seen['strings'] = distinct(fn () => $client->get('greeting'));
$seen['hashes'] = distinct(fn () => $client->hGetAll('user'));
$values = $client->mGet(['greeting', 'absent', '{bank}:a']);
$seen['mget'] = array_map(fn ($value) => $value === false ? null : $value, $values);

[, $first, , $second] = $client->pipeline()->incr('visits')->get('visits')->incr('visits')->get('visits')->exec();
$seen['pipeline'] = [$first, $second];

$client->watch('{bank}:a');
$amount = $client->get('{bank}:a') - 70;
$seen['transaction'] = $client->multi()->decrBy('{bank}:a', $amount)->incrBy('{bank}:b', $amount)->exec();
$seen['after_transaction'] = $client->get('{bank}:a');

$deposit = $client->script('load', "return redis.call('INCRBY', KEYS[1], ARGV[1])");
$seen['script'] = $client->evalSha($deposit, ['{bank}:a', 5], 1);
$seen['after_script'] = $client->get('{bank}:a');

$seen['popped'] = $client->blPop(['jobs'], 0)[1];
$seen['after_pop'] = $client->get('greeting');

try {
    connect()->subscribe(['news'], function ($subscriber, $channel, $message) use (&$seen) {
        $seen['message'] = $message;
        // This version of phpredis leaves its subscription loop only when a read fails.
        $subscriber->setOption(Redis::OPT_READ_TIMEOUT, 0.01);
    });
} catch (RedisException) {
}
$seen['after_message'] = $client->get('greeting');

echo json_encode($seen);
